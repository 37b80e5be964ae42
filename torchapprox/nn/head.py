"""A language model's output head. Its largest logits are recomputed more exactly, as they matter most."""

from typing import Any

import torch
from torch import Tensor

from torchapprox.nn.header import SECOND_TERM, TIED
from torchapprox.nn.origin import tied_weight
from torchapprox.ops.linear.layout import as_floats
from torchapprox.ops.linear.likeliest import refine
from torchapprox.ops.runtime.precision import autocast_dtype

LIKELIEST = 64  # logits recomputed in each row; part of the saved format
_SMALLEST_VOCABULARY = 8192  # below this, recomputing them takes over a twentieth of the head's time


def head_kind(vocabulary: int, tied: bool) -> str:
    """How a head of this size recomputes its largest logits: one of `header.HEADS`."""
    return "" if vocabulary < _SMALLEST_VOCABULARY else TIED if tied else SECOND_TERM


def head_logits(layer: Any, input: Tensor) -> Tensor:
    """The head's output. A tied head whose embedding is gone or on another device recomputes nothing."""
    if layer._scheme.header.head == TIED:
        logits, weight = layer.plain_forward(input), tied_weight(layer)
        if weight is None or weight.device != logits.device:
            return logits
        return refine(logits, input, LIKELIEST, weight, bias=layer.bias)
    # Work in float32: a small correction to a logit that is already rounded to 16 bits would be lost.
    rows = input.float() if input.dtype in (torch.bfloat16, torch.float16) else input
    logits = layer.plain_forward(rows)
    logits = refine(logits, rows, LIKELIEST, layer.second_codes, as_floats(layer.second_scales))
    return logits if autocast_dtype(input) else logits.to(input.dtype)
