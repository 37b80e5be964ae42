"""Recomputes each row's largest logits. csrc/kernels/linear/likeliest.h is the native side of this."""

import struct
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.precision import without_autocast
from torchapprox.ops.runtime.values import TYPES, is_plain

MOST_LIKELIEST = 256

_REFINEMENT = struct.Struct("=8q")
_BYTES = 3
_ROWS_AT_ONCE = 128  # bounds the gathered weights


def refine(
    logits: Tensor,
    rows: Tensor,
    count: int,
    table: Tensor,
    scales: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    """The (..., out) logits of (..., in) rows, with the `count` largest of each mended, maybe in place.

    `table` is (out, in). Without `scales` it is the exact weight, which goes with `bias`. With them it is
    int8, and what the rounded weight lacks. Derivatives stay those of `logits`.
    """
    if table.shape != (logits.shape[-1], rows.shape[-1]) or logits.shape[:-1] != rows.shape[:-1]:
        shapes = ", ".join(str(tuple(each.shape)) for each in (logits, rows, table))
        raise ValueError(f"the logits, rows and table do not fit together: {shapes}")
    if not 0 < count <= min(MOST_LIKELIEST, len(table)):
        raise ValueError(f"cannot recompute {count} of {len(table)} logits")
    if native.unobserved(logits) and _natively(logits, rows, count, table, scales, bias):
        return logits
    flat, rows = logits.reshape(-1, len(table)), rows.detach().reshape(-1, rows.shape[-1])
    with without_autocast(rows):
        values, tokens = flat.detach().topk(count)
        parts = [(rows, tokens)]
        if not torch.compiler.is_compiling():
            parts = list(zip(rows.split(_ROWS_AT_ONCE), tokens.split(_ROWS_AT_ONCE), strict=True))
        products = torch.cat(
            [(table.detach()[at].float() @ some.float()[..., None])[..., 0] for some, at in parts]
        )
        if scales is not None:
            exact = values + products * scales[tokens]
        else:
            exact = products if bias is None else products + bias.detach()[tokens]
        zeros = (chosen := flat.gather(1, tokens)) - chosen.detach()
    return flat.scatter(1, tokens, exact.to(flat.dtype) + zeros).view(logits.shape)


def _natively(
    logits: Tensor, rows: Tensor, count: int, table: Tensor, scales: Tensor | None, bias: Tensor | None
) -> bool:
    kernel: Any = native.bound("refine", 5)
    tensors = [each for each in (logits, table, scales, bias) if each is not None]
    if kernel is None or not (is_plain(rows) and all(is_plain(t) and t.is_contiguous() for t in tensors)):
        return False
    if logits.dtype not in TYPES or rows.dtype is not logits.dtype:
        return False
    if any(each is not None and each.shape != table.shape[:1] for each in (scales, bias)):
        return False
    if scales is None:
        if table.dtype not in TYPES or (bias is not None and bias.dtype not in TYPES):
            return False
        terms = TYPES[table.dtype], 0, *((0, 0) if bias is None else (bias.data_ptr(), TYPES[bias.dtype]))
    elif (table.dtype, scales.dtype) == (torch.int8, torch.float32):
        terms = _BYTES, scales.data_ptr(), 0, 0
    else:
        return False
    (outputs, inputs), rows = table.shape, rows.contiguous()
    described = _REFINEMENT.pack(inputs, outputs, count, table.data_ptr(), *terms)
    if kernel(described, rows.data_ptr(), logits.numel() // outputs, TYPES[rows.dtype], logits.data_ptr()):
        raise native.out_of_memory("refine")
    return True
