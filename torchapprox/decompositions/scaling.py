"""Scale a factor by a power of two, so that its squares neither overflow nor underflow."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchapprox.ops.matrix.chunks import frobenius_norm

# Factors with norms in this range are left unscaled: their product's error can be squared in float32.
_SAFE_NORMS = (2.0**-12, 2.0**24)


class Scaled(NamedTuple):
    """A factor, held as `matrix`·2^exponent. `norm` is the norm of `matrix`, or NaN if it is not finite."""

    matrix: Tensor
    exponent: int
    norm: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.norm)


def times_power_of_two(tensor: Tensor, exponent: int) -> Tensor:
    """Multiply by 2^exponent in place, in steps small enough for float32."""
    while exponent:
        step = max(-100, min(100, exponent))
        tensor.mul_(2.0**step)
        exponent -= step
    return tensor


def scaled(factor: Tensor) -> Scaled:
    """The factor in at least single precision, copied only where its dtype or scale has to change."""
    matrix = factor.detach().resolve_conj().resolve_neg().to(torch.promote_types(factor.dtype, torch.float32))
    norm = frobenius_norm(matrix)
    if _SAFE_NORMS[0] <= norm <= _SAFE_NORMS[1] or not matrix.numel():
        return Scaled(matrix, 0, norm)
    largest = float((torch.view_as_real(matrix) if matrix.is_complex() else matrix).abs().max())
    if not math.isfinite(largest):
        return Scaled(matrix, 0, math.nan)
    exponent = math.frexp(largest)[1]
    matrix = times_power_of_two(matrix.clone(), -exponent)
    return Scaled(matrix, exponent, frobenius_norm(matrix))
