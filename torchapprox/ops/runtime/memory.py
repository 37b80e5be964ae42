"""Tensors laid out for the native kernels."""

import ctypes
from collections.abc import Iterator, Sequence

import torch

from torchapprox.ops.runtime import library, native

_SMALLEST_ADVISED = 4 << 20


def empty(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> torch.Tensor:
    """`torch.empty` on the CPU, on huge pages where Linux offers them."""
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    advise(tensor)
    return tensor


def advise(fresh: torch.Tensor) -> None:
    """Asks Linux for huge pages for a large new tensor. Its page faults can cost a third of a product."""
    if fresh.nbytes >= _SMALLEST_ADVISED and native.serves(fresh):
        library.load().ta_advise_huge_pages(ctypes.c_void_p(fresh.data_ptr()), ctypes.c_int64(fresh.nbytes))


def with_unit_stride(rows: torch.Tensor) -> torch.Tensor:
    """The rows with their elements adjacent, as native code needs. The row stride may be anything."""
    return (rows if rows.stride(-1) == 1 else rows.contiguous()).resolve_neg()


def float_blocks(matrix: torch.Tensor, step: int) -> Iterator[torch.Tensor]:
    """The matrix in float32, `step` rows at a time. Each block overwrites the last: fresh pages are slow."""
    blocks = matrix.split(step)
    if matrix.dtype is torch.float32:
        return iter(blocks)
    room = torch.empty_like(blocks[0], dtype=torch.float32)
    return (room[: len(block)].copy_(block) for block in blocks)
