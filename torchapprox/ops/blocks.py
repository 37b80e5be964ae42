"""Work on a large matrix a block at a time, so that temporaries stay in cache and touch no fresh pages."""

import torch
from torch import Tensor

_CPU_BLOCK_ENTRIES = 1 << 18
_DEVICE_BLOCK_ENTRIES = 1 << 25  # an accelerator needs few, large launches
_ROW_MULTIPLE = 16  # a cache line of float32, for when the rows are another tensor's columns


def row_blocks(matrix: Tensor) -> list[slice]:
    count = len(matrix)
    entries = _CPU_BLOCK_ENTRIES if matrix.device.type == "cpu" else _DEVICE_BLOCK_ENTRIES
    step = -(-entries * max(count, 1) // (max(matrix.numel(), 1) * _ROW_MULTIPLE)) * _ROW_MULTIPLE
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def new_matrix(rows: int, columns: int, like: Tensor) -> Tensor:
    return like.new_empty(rows, columns)


def copy_into(out: Tensor, source: Tensor, add: bool = False) -> None:
    if add:
        out.add_(source)
    else:
        out.copy_(source)


def packed(matrix: Tensor) -> Tensor:
    return matrix.contiguous()


def frobenius_norm(matrix: Tensor) -> float:
    """Summed in blocks: one float32 sum over millions of squares loses three digits."""
    if matrix.stride(0) < matrix.stride(1):
        matrix = matrix.T
    blocks = (matrix[rows].reshape(-1) for rows in row_blocks(matrix))
    return sum(float(torch.vdot(block, block).real) for block in blocks) ** 0.5
