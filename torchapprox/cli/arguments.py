"""Argument types and flags that the commands and the benchmark scripts share."""

import argparse
import importlib.util
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from torchapprox.bench.limits import MAX_THREADS
from torchapprox.ops.linear.layout import BITS

_PLOT_FORMATS = (".png", ".svg", ".pdf")


class Parser(argparse.ArgumentParser):
    """A parser whose errors are one line. It refuses abbreviations, which a new flag could break."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def whole_number(least: int, most: int | None = None) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least or (most is not None and int(text) > most):
            allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
            raise argparse.ArgumentTypeError(f"must be a whole number {allowed}, not {text}")
        return int(text)

    return parse


count = whole_number(1)
context_length = whole_number(2)
thread_count = whole_number(1, MAX_THREADS)


def shape(text: str) -> tuple[int, int]:
    if text.count("x") != 1:
        raise argparse.ArgumentTypeError(f"must be two whole numbers joined by x, such as 8x256, not {text}")
    first, second = map(count, text.split("x"))
    return first, second


def positive_number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number above 0, not {text}")
    return int(value) if value.is_integer() else value


def output_file(text: str) -> Path:
    """A file to write at the end, checked now so that a long run is not lost."""
    path = Path(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{path} is a folder")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise argparse.ArgumentTypeError(f"{path} is not writable")
    return path


def plot_file(text: str) -> Path:
    if Path(text).suffix.lower() not in _PLOT_FORMATS:
        raise argparse.ArgumentTypeError(f"{text} must end in one of {', '.join(_PLOT_FORMATS)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise argparse.ArgumentTypeError("plots need matplotlib: pip install matplotlib")
    return output_file(text)


def refuse_overwriting(source: Path | str | None, *outputs: Path | None) -> None:
    for output in outputs:
        if source and output and output.exists() and Path(source).exists() and output.samefile(source):
            raise ValueError(f"{output} is an input, and writing the results would destroy it")


def add_text_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--column", metavar="NAME", help="the column of a table that holds the text")
    parser.add_argument("--encoding", metavar="NAME", help="the file's code page, such as cp1252")


def add_budgets(parser: argparse.ArgumentParser, **options: Any) -> None:
    either = parser.add_mutually_exclusive_group()
    options |= {"type": positive_number, "metavar": "X"}
    either.add_argument("--max-kl", **options, help="a budget: the mean KL from the exact model, in nats")
    either.add_argument("--max-error", **options, help="a budget: the relative error of the model's output")


def add_bits(parser: argparse.ArgumentParser, meaning: str, **options: Any) -> None:
    parser.add_argument("--bits", type=int, choices=BITS, help=meaning, **options)


def add_cache_bits(parser: argparse.ArgumentParser, where: str = "") -> None:
    meaning = f"for each cached key and value{where} (default: the model's dtype)"
    parser.add_argument("--cache-bits", type=int, choices=(8,), help=meaning)


def add_output_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=["text", "json"], default="text", help="default: text")
