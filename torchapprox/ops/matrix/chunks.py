"""Helpers that process a large matrix in blocks, so that temporaries stay in cache and reuse memory."""

import torch
from torch import Tensor

from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.memory import empty

_CPU_BLOCK_ENTRIES = 1 << 18
_DEVICE_BLOCK_ENTRIES = 1 << 25  # an accelerator needs few, large launches
_ROW_MULTIPLE = 16  # a cache line of float32, for when the rows are another tensor's columns


def row_blocks(matrix: Tensor) -> list[slice]:
    count = len(matrix)
    entries = _CPU_BLOCK_ENTRIES if matrix.is_cpu else _DEVICE_BLOCK_ENTRIES
    step = max(1, entries * count // max(matrix.numel(), 1))
    step += -step % _ROW_MULTIPLE
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def new_matrix(rows: int, columns: int, like: Tensor) -> Tensor:
    return empty((rows, columns), like.dtype) if like.is_cpu else like.new_empty(rows, columns)


def runs_natively(*tensors: Tensor, dtype: torch.dtype = torch.float32) -> bool:
    """Whether native code can read these tensors directly."""
    return all(
        tensor.dtype == dtype
        and tensor.numel()
        and native.serves(tensor)
        and not (tensor.requires_grad or tensor.is_neg() or tensor.is_conj())
        for tensor in tensors
    )


def is_row_major(matrix: Tensor) -> bool:
    """Whether each row is contiguous and does not overlap the next."""
    return matrix.stride(1) == 1 and matrix.stride(0) >= matrix.shape[1]


def copy_into(out: Tensor, source: Tensor, add: bool = False) -> None:
    """out = source, or out += source, for matrices that do not overlap. torch is slow to transpose."""
    if out.shape != source.shape or out.dim() != 2:
        raise ValueError(f"cannot copy the shape {tuple(source.shape)} into {tuple(out.shape)}")
    if not is_row_major(out):
        out, source = out.T, source.T
    if is_row_major(out) and source.stride(0) == 1 != source.stride(1) and runs_natively(out, source):
        native.call("transposed_copy", out, out.stride(0), source, source.stride(1), *out.shape, int(add))
    elif add:
        out.add_(source)
    else:
        out.copy_(source)


def packed(matrix: Tensor) -> Tensor:
    """`matrix.contiguous()`, but quicker for a transposed matrix."""
    if matrix.is_contiguous():
        return matrix
    out = new_matrix(matrix.shape[0], matrix.shape[1], matrix)
    copy_into(out, matrix)
    return out


def row_norms(matrix: Tensor) -> Tensor:
    rows = torch.view_as_real(matrix.resolve_conj()).flatten(1) if matrix.is_complex() else matrix
    norms: Tensor = torch.linalg.vector_norm(rows, dim=1)
    return norms


def frobenius_norm(matrix: Tensor) -> float:
    """The Frobenius norm, summed in blocks because one float32 sum of millions of squares loses digits."""
    if matrix.stride(0) < matrix.stride(1):
        matrix = matrix.T
    blocks = (matrix[rows].reshape(-1) for rows in row_blocks(matrix))
    return float(sum(float(torch.vdot(block, block).real) for block in blocks) ** 0.5)
