"""Products in int8, of whole factors or of their residues. A reused operand's int8 codes are cached."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchapprox import ops
from torchapprox.decompositions.base import Truncation
from torchapprox.decompositions.low_rank import LowRank
from torchapprox.decompositions.memo import Memo
from torchapprox.ops.matrix.matmul import rounded_left, rounded_right
from torchapprox.ops.matrix.thin import add_thin_product
from torchapprox.products.first_order import first_order, first_order_factors

Memos = tuple[Memo | None, Memo | None]  # of the left and the right operand, where it will be used again


def int8_product(a: Tensor, b: Tensor, seed: int, memos: Memos = (None, None)) -> Tensor:
    return _product((None, None), lambda: a, lambda: b, seed, memos, a.dtype)


def with_int8_residue(left: Truncation, right: Truncation, seed: int, memos: Memos = (None, None)) -> Tensor:
    """Ã·B + ΔA·B̃ + int8(ΔA·ΔB)"""
    arguments = (left, right), left.residue, right.residue, seed, memos, left.matrix.dtype
    if not (isinstance(left, LowRank) and isinstance(right, LowRank)):
        return first_order(left, right).add_(_product(*arguments))
    factors = first_order_factors(left, right)
    if left.matrix.dtype == torch.float32 and memos[0] is None:
        return _product(*arguments, addend=factors)
    product = _product(*arguments)
    add_thin_product(product, *factors)
    return product


def _product(
    fits: tuple[Truncation | None, Truncation | None],
    a: Callable[[], Tensor],
    b: Callable[[], Tensor],
    seed: int,
    memos: Memos,
    dtype: torch.dtype,
    addend: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The int8 product of `a()` and `b()`, which are called only if their codes are not cached.

    `fits` are the decompositions whose residues they are, and serve as the cache's keys.
    """
    left_key, right_key = ((fit, seed, ops.kernel_name()) for fit in fits)
    left = (
        memos[0].keep("int8 rows", left_key, lambda: rounded_left(_real_left(a()), seed))
        if memos[0]
        else _real_left(a())
    )
    right = (memos[1] or Memo()).keep(
        "int8 columns", right_key, lambda: rounded_right(_real_right(b()), seed)
    )
    product = ops.int8_matmul(left, right, seed, addend)
    return (torch.view_as_complex(product.unflatten(1, (-1, 2))) if dtype.is_complex else product).to(dtype)


def _real_left(a: Tensor) -> Tensor:
    return (torch.view_as_real(a).flatten(1) if a.is_complex() else a).float()


def _real_right(b: Tensor) -> Tensor:
    """A complex `b` as a real matrix to go with `_real_left`: Re a multiplies b, and Im a multiplies i·b."""
    if b.is_complex():
        b = torch.view_as_real(torch.stack([b, 1j * b], dim=1)).reshape(2 * len(b), -1)
    return b.float()
