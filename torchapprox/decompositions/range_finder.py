"""The randomized range finder of Halko, Martinsson and Tropp."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchapprox.decompositions.randomness import gaussian
from torchapprox.ops.matrix.thin import thin_matmul

Operator = Callable[[Tensor], Tensor]


def orthonormal(columns: Tensor) -> Tensor:
    """An orthonormal basis whose first j vectors span the first j columns, whatever their rank."""
    basis: Tensor = torch.linalg.qr(columns).Q
    if basis.sum().isfinite():
        return basis
    # The complex QR can divide by zero on exactly dependent columns. A little noise makes them independent.
    noise = gaussian(len(columns), columns.shape[1], columns, 0, "rank")
    return torch.linalg.qr(columns + noise * (torch.finfo(columns.dtype).eps * columns.abs().mean())).Q


def iterate_range(apply: Operator, adjoint: Operator | None, columns: Tensor, iterations: int) -> Tensor:
    """Power iteration: turn `columns` towards the operator's leading directions.

    `adjoint` is None for an operator that is its own adjoint.
    """
    for _ in range(iterations):
        basis = orthonormal(columns)
        columns = apply(basis if adjoint is None else orthonormal(adjoint(basis)))
    return columns


def sharpen_range(matrix: Tensor, columns: Tensor, iterations: int) -> Tensor:
    """`iterate_range` for a matrix."""
    apply = partial(thin_matmul, matrix)
    return iterate_range(apply, lambda basis: thin_matmul(basis.mH, matrix).mH, columns, iterations)


def sample_range(matrix: Tensor, count: int, seed: int, side: str, iterations: int = 0) -> Tensor:
    """`count` random combinations of the matrix's columns. They are not orthonormal."""
    directions = gaussian(matrix.shape[1], count, matrix, seed, f"{side} range")
    return sharpen_range(matrix, thin_matmul(matrix, directions), iterations)
