"""Products that are about a million times more accurate than double precision, on the CPU.

Each factor is split into its leading bits and a small remainder. The product of the leading bits has no
rounding error at all. The idea is that of Ozaki, Ogita, Oishi and Rump.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_EXPONENT = -500  # the product of two numbers this small does not yet underflow
_NO_EXPONENT = -(1 << 14)  # given to zero, which has no exponent


class Accurate(NamedTuple):
    """A product as `high` + `low`. For each matrix, `slack` bounds the Frobenius norm of its error."""

    high: Tensor
    low: Tensor
    slack: Tensor


def in_double(tensor: Tensor) -> Tensor:
    return tensor.cpu().to(torch.promote_types(tensor.dtype, torch.float64)).resolve_conj()


def matrix_norms(matrices: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(matrices, dim=(-2, -1))
    return norms


def accurate_product(a: Tensor, b: Tensor) -> Accurate:
    """a·b for matrices, or batches of them, in double precision and of moderate scale."""
    terms = a.shape[-1] * (2 if a.is_complex() else 1)
    bits = (53 - math.ceil(math.log2(terms))) // 2
    a_high, b_high = _leading(a, -1, bits), _leading(b, -2, bits)
    a_low, b_low = a - a_high, b - b_high
    sizes = matrix_norms(a_high) * matrix_norms(b_low) + matrix_norms(a_low) * matrix_norms(b)
    return Accurate(a_high @ b_high, a_high @ b_low + a_low @ b, rounding_bound(terms, a.dtype) * sizes)


def rounding_bound(terms: int, dtype: torch.dtype) -> float:
    """A bound on the rounding error of a sum of `terms` products, relative to the sum of their sizes.

    It holds for any order of summation.
    """
    share = (terms + 2) * torch.finfo(dtype).eps / 2
    return share / (1 - share) if share < 1 else math.inf


def _exponents(matrices: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The least e for which every entry along `dim` is under 2^e in size."""
    peaks = matrices.abs().amax(dim, keepdim=True)
    return torch.frexp(peaks).exponent.masked_fill(peaks == 0, _NO_EXPONENT)


def _leading(matrices: Tensor, dim: int, bits: int) -> Tensor:
    """Round each row or column to `bits` bits below its largest entry."""
    unit = (_exponents(matrices, dim) - bits).clamp_min(_LEAST_EXPONENT).double().exp2()
    counts = matrices / unit
    (torch.view_as_real(counts) if counts.is_complex() else counts).round_()
    return counts.mul_(unit)


def times_powers_of_two(tensor: Tensor, exponents: Tensor) -> Tensor:
    """tensor·2^exponents, applied in steps small enough for double precision."""
    for _ in range(3):
        step = exponents.clamp(-1000, 1000)
        if step.any():
            tensor, exponents = tensor * step.double().exp2(), exponents - step
    return tensor


def balanced(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Rescale a batch `a` and a matrix `b` as x, y and e, with a·b = x·y·2^e.

    Each row of y has its largest entry near 1, and x takes up the difference. So an entry of x is large only
    if its terms in the product are, and its leading bits are the ones that matter.
    """
    a, b = in_double(a), in_double(b)
    rows = _exponents(b, -1)
    exponents = (_exponents(a, -2) + rows.T).amax(-1, keepdim=True)
    return times_powers_of_two(a, rows.T - exponents), times_powers_of_two(b, -rows), exponents
