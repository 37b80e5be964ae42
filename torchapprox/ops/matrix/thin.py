"""Exact products in which one of the three dimensions is small."""

from torch import Tensor

from torchapprox.ops.matrix.chunks import is_row_major, new_matrix, packed, runs_natively
from torchapprox.ops.matrix.matmul import exact_matmul
from torchapprox.ops.runtime import native

_THICKEST = 512  # if every dimension is larger, BLAS is as quick


def thin_matmul(a: Tensor, b: Tensor) -> Tensor:
    """a·b for two matrices. The result is row-major unless it is thin."""
    if not _is_native(a, b):
        return exact_matmul(a, b)
    larger = max(a, b, key=Tensor.numel)
    if larger.numel() > len(a) * b.shape[1] and not is_row_major(larger) and is_row_major(larger.T):
        return _product(b.T, a.T).T
    return _product(a, b)


def add_thin_product(out: Tensor, a: Tensor, b: Tensor) -> None:
    """out += a·b"""
    if _is_native(a, b) and out.shape == (len(a), b.shape[1]) and is_row_major(out) and runs_natively(out):
        _product(a, b, out)
    else:
        out.addmm_(a, b)


def _is_native(a: Tensor, b: Tensor) -> bool:
    fits = a.dim() == b.dim() == 2 and a.shape[1] == b.shape[0]
    return fits and min(*a.shape, b.shape[1]) <= _THICKEST and runs_natively(a, b)


def _product(a: Tensor, b: Tensor, total: Tensor | None = None) -> Tensor:
    a, b = (matrix if is_row_major(matrix) else packed(matrix) for matrix in (a, b))
    out = new_matrix(len(a), b.shape[1], a) if total is None else total
    operands = (out, out.stride(0), a, a.stride(0), b, b.stride(0))
    native.call("thin_product", *operands, *a.shape, b.shape[1], int(total is not None))
    return out
