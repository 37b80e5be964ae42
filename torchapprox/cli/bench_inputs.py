"""The inputs of `torchapprox bench`: text, sound or images, as the model's kind needs.

Every check that needs no weights is made here, so that a mistake is reported before they load.
"""

import argparse
from dataclasses import dataclass
from typing import Any

import torch

from torchapprox.bench import generation, limits, media, models
from torchapprox.bench.decoding import PROMPT_TOKENS
from torchapprox.bench.models import Kind
from torchapprox.patching.budget.inputs import ROWS
from torchapprox.text import (
    Text,
    builtin_text,
    dataset_text,
    file_text,
    read_passages,
    read_windows,
    stack_windows,
)

_BUILTIN_WINDOWS = 4

_TEXT_FLAGS = ("text", "dataset", "subset", "split", "column", "encoding", "context")
_BUDGET_FLAGS = ("max_kl", "max_error", "calibration")
_UNFIT_FLAGS = {
    Kind.CAUSAL: ("audio", "images"),
    Kind.ENCODER: ("audio", "images"),
    Kind.ENCODER_DECODER: ("audio", "images", *_BUDGET_FLAGS),
    Kind.WHISPER: ("images", *_TEXT_FLAGS, *_BUDGET_FLAGS),
    Kind.VISION: ("audio", "decode", *_TEXT_FLAGS, *_BUDGET_FLAGS),
    Kind.SPEECH: ("images", "decode", *_TEXT_FLAGS, *_BUDGET_FLAGS),
}
_MEDIA = {
    Kind.WHISPER: ("audio", media.sound_features),
    Kind.SPEECH: ("audio", media.sound_samples),
    Kind.VISION: ("images", media.image_pixels),
}


@dataclass(frozen=True)
class Inputs:
    batches: list[torch.Tensor]
    steps: int | None  # tokens to generate
    facts: dict[str, Any]  # where the batches came from, for the protocol
    calibration: list[torch.Tensor] | None = None


def read_inputs(arguments: argparse.Namespace, config: Any) -> Inputs:
    kind = models.kind_of(config)
    for flag in _UNFIT_FLAGS[kind]:
        if getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag.replace('_', '-')} does not apply: {arguments.model} is {kind.value}")
    steps = arguments.decode or generation.DEFAULT_STEPS.get(kind)
    if steps and config.is_encoder_decoder:
        limits.check_generation(config, arguments.batch, steps)
    if kind in _MEDIA:
        return _media_inputs(arguments, config, kind, steps)
    return _text_inputs(arguments, config, kind, steps)


def _media_inputs(arguments: argparse.Namespace, config: Any, kind: Kind, steps: int | None) -> Inputs:
    flag, read = _MEDIA[kind]
    if not (paths := getattr(arguments, flag)):
        raise ValueError(f"{arguments.model} is {kind.value}: give its input with --{flag}")
    if kind is Kind.WHISPER:
        limits.check_batch(config, arguments.batch, config.max_source_positions)
    items = read(arguments.model, paths, arguments.windows)
    if arguments.batch > 1 and len({item.shape for item in items}) > 1:
        what = "images of one size" if kind is Kind.VISION else "sounds of one length"
        raise ValueError(f"--batch needs {what}, and this model's processor does not make them so")
    batches = [torch.stack(items[at : at + arguments.batch]) for at in range(0, len(items), arguments.batch)]
    return Inputs(batches, steps, {"files": list(map(str, paths)), "windows": len(items)})


def _text_inputs(arguments: argparse.Namespace, config: Any, kind: Kind, steps: int | None) -> Inputs:
    usual = generation.DEFAULT_CONTEXT if kind is Kind.ENCODER_DECODER else limits.DEFAULT_CONTEXT
    context = limits.choose_context(config, arguments.context, usual)
    limits.check_batch(config, arguments.batch, context)
    if steps and kind is not Kind.ENCODER_DECODER:
        limits.check_decoding(config, min(PROMPT_TOKENS, context), steps)
    count = arguments.windows
    if count is None and arguments.text is None and arguments.dataset is None:
        count = max(_BUILTIN_WINDOWS, arguments.batch)
    tokenizer = models.load_tokenizer(arguments.model)
    text = _text(arguments, tokenizer)
    read = read_windows if kind is Kind.CAUSAL else read_passages
    windows = read(text, tokenizer, context, count, shrink=arguments.context is None)
    if max(int(window.max()) for window in windows) >= config.get_text_config().vocab_size:
        raise ValueError(f"the tokenizer of {arguments.model} gives tokens that the model does not have")
    facts = {
        "text": text.name,
        "reading": text.reading,
        "column": text.column,
        "context": len(windows[0]),
        "windows": len(windows),
        "last_window": len(windows[-1]),
        "tokens": sum(map(len, windows)),
    }
    calibration = _calibration(arguments, tokenizer, kind is Kind.ENCODER, len(windows[0]))
    return Inputs(stack_windows(windows, arguments.batch), steps, facts, calibration)


def _text(arguments: argparse.Namespace, tokenizer: Any) -> Text:
    if arguments.dataset is not None:
        options = (arguments.subset, arguments.split, arguments.column, arguments.encoding)
        return dataset_text(arguments.dataset, *options, tokenizer)
    if arguments.subset or arguments.split:
        raise ValueError("--subset and --split need --dataset")
    if arguments.text is not None:
        return file_text(arguments.text, arguments.column, arguments.encoding, tokenizer)
    if arguments.column or arguments.encoding:
        raise ValueError("--column and --encoding need --text or --dataset")
    return builtin_text()


def _calibration(
    arguments: argparse.Namespace, tokenizer: Any, encoder: bool, context: int
) -> list[torch.Tensor] | None:
    """Calibration batches for the budgets, or None to let a language model generate its own.

    An encoder cannot generate text, so without --calibration it gets the end of the built-in text.
    """
    if arguments.max_kl and encoder:
        raise ValueError(f"{arguments.model} is run as an encoder, which has no logits: use --max-error")
    if not (arguments.max_kl or arguments.max_error):
        if arguments.calibration:
            raise ValueError("--calibration needs --max-kl or --max-error")
        return None
    if not (arguments.calibration or encoder):
        return None
    count = -(-ROWS // context)
    if arguments.calibration is None:
        return [each[None] for each in read_passages(builtin_text(), tokenizer, context, None)[-count:]]
    text = file_text(arguments.calibration, None, None, tokenizer)
    read = read_passages if encoder else read_windows
    return [each[None] for each in read(text, tokenizer, context, count, shrink=True)]
