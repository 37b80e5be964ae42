"""Products in int8, of whole factors or of their residues. Each operand's memo keeps its int8 codes."""

import torch
from torch import Tensor

from torchapprox import ops
from torchapprox.decompositions.base import Truncation
from torchapprox.decompositions.low_rank import LowRank
from torchapprox.decompositions.memo import Memo
from torchapprox.ops.matrix.matmul import can_round, rounded_left, rounded_product, rounded_right
from torchapprox.ops.matrix.thin import add_thin_product
from torchapprox.products.first_order import first_order, first_order_factors

Memos = tuple[Memo, Memo]  # of the left and the right operand


def with_int8_residue(left: Truncation, right: Truncation, seed: int, memos: Memos | None = None) -> Tensor:
    """Ã·B + ΔA·B̃ + int8(ΔA·ΔB)"""
    product = int8_product(left.matrix, right.matrix, seed, memos or (Memo(), Memo()), (left, right))
    if not (isinstance(left, LowRank) and isinstance(right, LowRank)):
        return first_order(left, right).add_(product)
    add_thin_product(product, *first_order_factors(left, right))
    return product


def int8_product(
    a: Tensor, b: Tensor, seed: int, memos: Memos, fits: tuple[Truncation, Truncation] | None = None
) -> Tensor:
    """int8(A·B), or with the factors' `fits` int8(ΔA·ΔB). A residue whose codes are kept is not formed."""

    def left() -> Tensor:
        return _real_left(fits[0].residue() if fits else a)

    def right() -> Tensor:
        return _real_right(fits[1].residue() if fits else b)

    inner = len(b) * (2 if b.is_complex() else 1)
    if can_round(a, inner) and can_round(b, inner):
        left_key, right_key = ((fit, seed, ops.kernel_name()) for fit in fits or (None, None))
        product = rounded_product(
            memos[0].keep("int8 rows", left_key, lambda: rounded_left(left(), seed)),
            memos[1].keep("int8 columns", right_key, lambda: rounded_right(right(), seed)),
        )
    else:
        product = ops.int8_matmul(left(), right(), seed)
    return (torch.view_as_complex(product.unflatten(1, (-1, 2))) if a.is_complex() else product).to(a.dtype)


def _real_left(a: Tensor) -> Tensor:
    return (torch.view_as_real(a).flatten(1) if a.is_complex() else a).float()


def _real_right(b: Tensor) -> Tensor:
    """A complex `b` as a real matrix to go with `_real_left`: Re a multiplies b, and Im a multiplies i·b."""
    if b.is_complex():
        b = torch.view_as_real(torch.stack([b, 1j * b], dim=1)).reshape(2 * len(b), -1)
    return b.float()
