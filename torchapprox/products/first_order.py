"""Products of two decomposed factors. The first order is A·B = Ã·B + ΔA·B̃ + ΔA·ΔB without the last term."""

import torch
from torch import Tensor

from torchapprox.decompositions.base import Truncation
from torchapprox.decompositions.low_rank import LowRank
from torchapprox.decompositions.sfft import SparseFourier
from torchapprox.ops.matrix.chunks import new_matrix, row_blocks
from torchapprox.ops.matrix.thin import thin_matmul

Factors = tuple[Tensor, Tensor]


def zeroth_order(left: Truncation, right: Truncation) -> Tensor:
    """Ã·B̃"""
    if isinstance(left, LowRank):
        return thin_matmul(left.columns, right.right_product(left.rows))
    if isinstance(right, LowRank):
        return thin_matmul(left.left_product(right.columns), right.rows)
    out = new_matrix(left.shape[0], right.shape[1], left.matrix).zero_()
    for rows in row_blocks(left.matrix):
        right.add_right_product(out[rows], left.dense_rows(rows))
    return out


def first_order_factors(left: LowRank, right: LowRank) -> Factors:
    """Two thin matrices whose product is Ã·B + ΔA·B̃. Neither residue is formed."""
    through_residue = thin_matmul(left.matrix, right.columns) - left.columns @ (left.rows @ right.columns)
    return (
        torch.cat([left.columns, through_residue], dim=1),
        torch.cat([thin_matmul(left.rows, right.matrix), right.rows]),
    )


def first_order(left: Truncation, right: Truncation) -> Tensor:
    """Ã·B + ΔA·B̃"""
    if isinstance(left, LowRank) and isinstance(right, LowRank):
        return thin_matmul(*first_order_factors(left, right))
    if (
        isinstance(left, SparseFourier)
        and isinstance(right, SparseFourier)
        and (left.side, right.side) == ("left", "right")
    ):
        return _first_order_in_fourier_basis(left, right)
    out = left.left_product(right.matrix)
    for rows in row_blocks(left.matrix):
        right.add_right_product(out[rows], left.residue_rows(rows))
    return out


def _first_order_in_fourier_basis(left: SparseFourier, right: SparseFourier) -> Tensor:
    """The first-order product straight from the two fits' Fourier coordinates, with no further transform."""
    out = new_matrix(left.shape[0], right.shape[1], left.coordinates).zero_()
    left.kept.add_product(out, right.coordinates.T)
    for rows in row_blocks(left.coordinates):
        kept = left.kept.dense_rows(rows)
        right.kept.add_product(out[rows].T, torch.sub(left.coordinates[rows], kept, out=kept).T)
    return out
