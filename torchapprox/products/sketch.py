"""Measure a product's error on a few random vectors G: ‖E‖ ≈ ‖E·G‖ / √l."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchapprox.decompositions.base import Truncation
from torchapprox.decompositions.randomness import gaussian
from torchapprox.ops.blocks import frobenius_norm, row_blocks
from torchapprox.ops.thin import thin_matmul

PROBES = 16
# A mean of 16 squared Gaussians falls below 1/12 about once in two million draws.
WORST_SHORTFALL = 12.0


class Measured(NamedTuple):
    """An estimate, and a bound that the true value exceeds about once in a million draws."""

    estimate: float
    bound: float


def sketched_norm(image: Tensor) -> Measured:
    """‖E‖, from E·G.

    Error that is spread over many directions is measured closely. Error in one direction can be nearly
    missed, and shows as one eigenvalue of the image's Gram matrix standing above the rest: that excess gets
    the full margin.
    """
    image = image.cpu().to(torch.promote_types(image.dtype, torch.float64))
    gram = image.mH @ image
    if not gram.isfinite().all():
        return Measured(math.nan, math.inf)
    energies = torch.linalg.eigvalsh(gram).clamp_min(0)
    mean, excess = float(energies.mean()), float(energies[-1] - energies[0]) / len(energies)
    return Measured(mean**0.5, (mean + (WORST_SHORTFALL - 1) * excess) ** 0.5)


def ratio(error: float, size: float) -> float:
    """A relative error, which is zero wherever the error is."""
    if error == 0 or math.isnan(error):
        return error
    return error / size if size > 0 else math.inf


def residue_image(left: Truncation, right: Truncation, probes: Tensor) -> Tensor:
    """ΔA·(ΔB·G), without forming either residue."""
    through_right = thin_matmul(right.matrix, probes) - right.left_product(probes)
    return thin_matmul(left.matrix, through_right) - left.left_product(through_right)


class Sketch:
    """A·B applied to random vectors that no approximation was built from."""

    def __init__(self, a: Tensor, b: Tensor, seed: int, probes: int = PROBES, precise: bool = False) -> None:
        """With `precise`, the sketch is taken in double precision."""
        self.probes = gaussian(b.shape[1], probes, b, seed, "check")
        if precise:
            self.probes = self.probes.to(torch.promote_types(b.dtype, torch.float64))
        self.inner = _times(b, self.probes)
        self.outer = _times(a, self.inner)

    @property
    def product_norm(self) -> float:
        return sketched_norm(self.outer).estimate

    def relative_error(self, result: Tensor, norms: float = 0.0) -> Measured:
        """‖A·B − result‖ / ‖A·B‖. Given `norms` = ‖A‖·‖B‖, the bound covers the sketch's rounding."""
        error = sketched_norm(self.outer - _times(result, self.probes))
        rounding = 2 * torch.finfo(self.probes.dtype).eps * norms / max(len(self.inner), 1) ** 0.5
        # The result's own norm: a sketch is poor for a product close to rank one.
        size = frobenius_norm(result, self.probes.dtype)
        if not math.isfinite(size):
            return Measured(math.nan, math.inf)
        estimate = ratio(error.estimate, size if error.estimate < 0.1 * size else self.product_norm)
        return Measured(estimate, ratio(error.bound + rounding, size - error.bound - rounding))


def _times(matrix: Tensor, thin: Tensor) -> Tensor:
    if matrix.dtype == thin.dtype or not len(matrix):
        return thin_matmul(matrix.to(thin.dtype), thin)
    return torch.cat([matrix[rows].to(thin.dtype) @ thin for rows in row_blocks(matrix)])
