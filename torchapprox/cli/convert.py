"""Patch a model and save it."""

import argparse
import sys
from pathlib import Path

import torch

from torchapprox import ApproxConfig
from torchapprox.bench import limits, models
from torchapprox.checkpoints import gguf_source
from torchapprox.checkpoints.sources import find_source
from torchapprox.cli import arguments as types
from torchapprox.text import file_text, read_windows

_CALIBRATION_WINDOWS = 8
_CALIBRATION_CONTEXT = 512


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model's or an adapter's hub name or folder, or a GGUF file")
    add("out", metavar="OUT", type=Path, help="the folder to write")
    add("--overwrite", action="store_true", help="replace OUT if it is an earlier conversion")
    add(
        "--tol", type=types.positive_number, metavar="X", help="the most relative error that a layer may have"
    )
    types.add_budgets(parser)
    types.add_bits(parser, "for each weight; with a budget or --tol, the fewest allowed (default: 8)")
    types.add_cache_bits(parser)
    add(
        "--embeddings",
        action=argparse.BooleanOptionalAction,
        help="round embedding tables to 8 bits (default: only with fewer --bits)",
    )
    add("--include", nargs="+", action="extend", metavar="GLOB", help="replace only these layers")
    add("--exclude", nargs="+", action="extend", metavar="GLOB", help="leave these layers exact")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="text to calibrate on (default: random tokens, or the model's own)",
    )
    types.add_text_format(parser)
    add(
        "--context",
        type=types.context_length,
        metavar="N",
        help="tokens in a calibration window (default: 512)",
    )
    add("--windows", type=types.count, metavar="N", help="calibration windows to read (default: 8)")


def run(arguments: argparse.Namespace) -> None:
    from torchapprox.checkpoints.convert import convert

    names = ("tol", "include", "exclude", "max_kl", "max_error", "bits", "cache_bits")
    settings = {name: value for name in names if (value := getattr(arguments, name))}
    config = ApproxConfig(**settings, embeddings=arguments.embeddings)
    calibration = _calibration(arguments)
    report = convert(arguments.model, arguments.out, config, calibration, overwrite=arguments.overwrite)
    print(f"{report}\n\nSaved to {arguments.out}")


def _calibration(arguments: argparse.Namespace) -> list[torch.Tensor] | None:
    if arguments.calibration is None:
        for flag in ("column", "encoding", "context", "windows"):
            if getattr(arguments, flag) is not None:
                raise ValueError(f"--{flag} needs --calibration")
        return None
    source = find_source(arguments.model)
    config, folder = source.config, source.tokenizer_folder
    context = limits.choose_context(config, arguments.context, _CALIBRATION_CONTEXT)
    limits.check_batch(config, 1, context)
    count = arguments.windows or _CALIBRATION_WINDOWS
    tokenizer = models.load_tokenizer(str(folder)) if folder else gguf_source.read_tokenizer(arguments.model)
    text = file_text(arguments.calibration, arguments.column, arguments.encoding, tokenizer)
    windows = read_windows(text, tokenizer, context, count, shrink=True)
    if text.column is not None:
        print(f"Calibrating on {text.name}: {text.reading}", file=sys.stderr)
    return [window[None] for window in windows]
