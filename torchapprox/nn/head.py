"""An output head, whose largest logits are recomputed: an error counts only where the probability is."""

from typing import Any

import torch
from torch import Tensor

from torchapprox.nn.header import SECOND_TERM, TIED
from torchapprox.nn.origin import tied_weight
from torchapprox.ops.linear.layout import as_floats
from torchapprox.ops.linear.likeliest import refine
from torchapprox.ops.runtime.precision import autocast_dtype

LIKELIEST = 64  # part of the format
_SMALLEST_VOCABULARY = 8192  # below this, so many exact logits cost over a twentieth of the head


def head_kind(vocabulary: int, tied: bool) -> str:
    """One of `header.HEADS`."""
    return "" if vocabulary < _SMALLEST_VOCABULARY else TIED if tied else SECOND_TERM


def head_logits(layer: Any, input: Tensor) -> Tensor:
    """A tied head that has no embedding at hand gives its int8 logits."""
    if layer._scheme.header.head == TIED:
        logits, weight = layer.forward_activated(input, "identity"), tied_weight(layer)
        if weight is None or weight.device != logits.device:
            return logits
        return refine(logits, input, LIKELIEST, weight, bias=layer.bias)
    # A correction to a logit that was already rounded to 16 bits would be lost.
    rows = input.float() if input.dtype in (torch.bfloat16, torch.float16) else input
    logits = layer.forward_activated(rows, "identity")
    logits = refine(logits, rows, LIKELIEST, layer.second_codes, as_floats(layer.second_scales))
    return logits if autocast_dtype(input) else logits.to(input.dtype)
