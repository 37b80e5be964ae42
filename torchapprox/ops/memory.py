"""Tensors laid out for the native kernels."""

import ctypes
from collections.abc import Sequence

import torch

from torchapprox.ops import library, native

_SMALLEST_ADVISED = 4 << 20


def empty(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> torch.Tensor:
    """`torch.empty` on the CPU, on huge pages where Linux offers them.

    A large allocation is often fresh from the system, and its page faults can cost a third of the product.
    """
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if tensor.nbytes >= _SMALLEST_ADVISED and native.serves(tensor):
        library.load().ta_advise_huge_pages(ctypes.c_void_p(tensor.data_ptr()), ctypes.c_int64(tensor.nbytes))
    return tensor


def with_unit_stride(rows: torch.Tensor) -> torch.Tensor:
    """The rows as native code reads them: any distance apart, each one dense."""
    return (rows if rows.stride(-1) == 1 else rows.contiguous()).resolve_neg()
