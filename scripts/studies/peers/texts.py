"""The windows of text on which a contest scores and calibrates."""

import argparse
from collections.abc import Sequence
from typing import Any

import torch

from torchapprox.text import dataset_or_builtin_text, read_windows


def token_windows(
    source: str | None, tokenizer: Any, context: int, count: int, read: Any = read_windows
) -> list[torch.Tensor]:
    text = dataset_or_builtin_text(source, tokenizer)
    windows = read(text, tokenizer, context, count)
    if len(windows) < count or len(windows[-1]) < context:
        raise ValueError(f"{text.name} is shorter than {count} windows")
    return [window[None] for window in windows]


def calibration_windows(arguments: argparse.Namespace, tokenizer: Any, context: int) -> list[torch.Tensor]:
    """The first windows of --calibration, or else the windows that follow the scored ones."""
    skipped = 0 if arguments.calibration else arguments.windows
    source = arguments.calibration or arguments.dataset
    return token_windows(source, tokenizer, context, skipped + arguments.calibration_windows)[skipped:]


def importance_windows(
    arguments: argparse.Namespace, tokenizer: Any, scored: Sequence[torch.Tensor]
) -> list[torch.Tensor]:
    """The windows for llama.cpp's importance matrix. Without any, only the 4-bit files drop out."""
    try:
        windows = calibration_windows(arguments, tokenizer, scored[0].numel())
    except ValueError:
        if arguments.calibration:
            raise
        return []
    if arguments.calibration and any(torch.equal(one, other) for one in windows for other in scored):
        raise ValueError("--calibration holds the scored text, which would flatter the peers that use it")
    return windows
