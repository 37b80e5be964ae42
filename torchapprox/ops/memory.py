"""Output tensors that are cheap to touch for the first time."""

import ctypes
from collections.abc import Sequence

import torch

from . import library, native

_SMALLEST_ADVISED = 4 << 20


def empty(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> torch.Tensor:
    """`torch.empty` on the CPU, on huge pages where Linux offers them.

    A large allocation is often fresh from the system, and its page faults can cost a third of the product.
    """
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if tensor.nbytes >= _SMALLEST_ADVISED and native.serves(tensor):
        library.load().ta_advise_huge_pages(ctypes.c_void_p(tensor.data_ptr()), ctypes.c_int64(tensor.nbytes))
    return tensor
