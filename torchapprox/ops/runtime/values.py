"""How native code is told of an array's type and strides. csrc/simd/values.h is the other side."""

import ctypes

import torch
from torch import Tensor

TYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}
MASK_TYPES = {**TYPES, torch.bool: 3}

PLAIN_CLASSES = (Tensor, torch.nn.Parameter)

# `Strided` of attention_mask.h: address, type, and the strides of batch, head and row.
Strided = tuple[int, int, int, int, int]
NO_TENSOR: Strided = (0, 0, 0, 0, 0)


def integers(*names: str) -> list[tuple[str, type]]:
    return [(name, ctypes.c_int64) for name in names]


def is_plain(tensor: Tensor) -> bool:
    """Whether this is an ordinary CPU tensor, whose memory holds its values."""
    return (
        type(tensor) in PLAIN_CLASSES
        and tensor.is_cpu
        and tensor.layout is torch.strided
        and not (tensor.is_nested or tensor.is_neg())
    )


def strided(tensor: Tensor) -> Strided:
    """A plain 4-D tensor whose last dimension is dense."""
    batch, head, row, _ = tensor.stride()
    return tensor.data_ptr(), MASK_TYPES[tensor.dtype], batch, head, row
