"""The structs that tell native code where an array lies. csrc/simd/values.h is the native side."""

import ctypes

import torch
from torch import Tensor

BYTES = 3  # the type of a boolean mask, and of int8 codes
TYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}
MASK_TYPES = {**TYPES, torch.bool: BYTES}


def integers(*names: str) -> list[tuple[str, type]]:
    """Fields for a ctypes struct. Addresses are integers too."""
    return [(name, ctypes.c_int64) for name in names]


class Values(ctypes.Structure):
    _fields_ = integers("data", "type")


class Strided(ctypes.Structure):
    """A (batch, heads, rows, columns) array whose last dimension is dense. Strides count elements."""

    _fields_ = integers("data", "type", "batch", "head", "row")


def is_plain(tensor: Tensor) -> bool:
    """Whether this is an ordinary CPU tensor, whose memory holds its values."""
    return (
        type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.is_cpu
        and tensor.layout is torch.strided
        and not (tensor.is_nested or tensor.is_neg())
    )


def values_of(tensor: Tensor) -> Values:
    """For a plain, contiguous tensor of a floating type."""
    return Values(tensor.data_ptr(), TYPES[tensor.dtype])


def strided(tensor: Tensor) -> Strided:
    """For a plain 4-D tensor whose last dimension is dense."""
    batch, head, row, _ = tensor.stride()
    return Strided(tensor.data_ptr(), MASK_TYPES[tensor.dtype], batch, head, row)
