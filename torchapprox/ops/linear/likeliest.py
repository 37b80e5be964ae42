"""Recomputes each row's largest logits. csrc/kernels/linear/likeliest.h is the native side of this."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.precision import without_autocast
from torchapprox.ops.runtime.values import BYTES, TYPES, Values, integers, is_plain, values_of

MOST_LIKELIEST = 256

_ROWS_AT_ONCE = 128  # bounds the gathered weights


class Refinement(ctypes.Structure):
    _fields_ = [
        *integers("in_features", "out_features", "likeliest"),
        ("table", Values),
        *integers("scales"),
        ("bias", Values),
    ]


def refine(
    logits: Tensor,
    rows: Tensor,
    count: int,
    table: Tensor,
    scales: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    """Recomputes the `count` largest of each row's (..., out) logits from the (..., in) rows, maybe in place.

    `table` is (out, in). Without `scales` it is the exact weight, and `bias` is its bias. With `scales` it is
    the rounded weight's error in int8, and its product is added. Derivatives stay those of `logits`.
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
    (outputs, inputs), rows = table.shape, rows.contiguous()
    head = Refinement(inputs, outputs, count)
    if scales is None:
        if table.dtype not in TYPES or (bias is not None and bias.dtype not in TYPES):
            return False
        head.table, head.bias = values_of(table), Values() if bias is None else values_of(bias)
    elif (table.dtype, scales.dtype) == (torch.int8, torch.float32):
        head.table, head.scales = Values(table.data_ptr(), BYTES), scales.data_ptr()
    else:
        return False
    total = logits.numel() // outputs
    if kernel(ctypes.addressof(head), rows.data_ptr(), total, TYPES[rows.dtype], logits.data_ptr()):
        raise native.out_of_memory("refine")
    return True
