"""The probe: a trial SVD of size `k`, which predicts the product's error at every size up to `k`.

It costs three thin products. Its bases are nested: the first j vectors of one are the basis of size j.
"""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from torchapprox.decompositions.memo import Memo
from torchapprox.decompositions.randomness import generator, sample_indices
from torchapprox.decompositions.range_finder import orthonormal, sample_range, sharpen_range
from torchapprox.decompositions.svd import RandomizedSVD
from torchapprox.ops.matrix.strongest import power
from torchapprox.ops.matrix.thin import thin_matmul
from torchapprox.products.operands import Operand
from torchapprox.products.sketch import Sketch, ratio

FIRST_PROBE = 16  # the first probe's size; a smaller one is limited by memory bandwidth, and no quicker
_AGREEMENT = 0.6  # a submatrix is typical if it leaves at least this share of the residue that the whole does
_WITNESSES = 4  # the fewest sampled columns outside a basis from which to estimate what it misses


def _missed_energies(coordinates: Tensor) -> Tensor:
    """For j = 0 … k: the mean squared norm of the part of a later column outside the first j basis vectors.

    `coordinates` holds the sampled columns in their own orthonormal basis, which is the R of their QR.
    """
    k = coordinates.shape[1]
    missed = power(coordinates).sum(1).cpu().double().flip(0).cumsum(0).flip(0)
    sizes = torch.arange(k + 1, device="cpu").clamp(0, max(k - _WITNESSES, 0))
    return missed[sizes] / (k - sizes)


class _Range:
    """A nested basis of a factor's column space, and the share of its energy that each size leaves out."""

    def __init__(self, matrix: Tensor, basis: Tensor, shares: Tensor, seed: int) -> None:
        self.matrix, self.basis, self.shares, self.seed = matrix, basis, shares, seed
        self._memo = Memo()

    @classmethod
    def of(cls, operand: Operand, k: int, seed: int, side: str) -> _Range:
        matrix = operand.factor.matrix
        if not k:
            return cls(matrix, matrix[:, :0], torch.ones(1, dtype=torch.float64, device="cpu"), seed)

        def find() -> _Range:
            columns = sample_range(matrix, k, seed, side)
            basis = orthonormal(columns)
            shares = (_missed_energies(basis.mH @ columns) / operand.factor.norm**2).clamp_max(1)
            shares[0] = 1
            return cls(matrix, basis, shares, seed)

        return operand.memo.keep(
            f"{side} range" if k == FIRST_PROBE else "larger range", (side, k, seed), find
        )

    @cached_property
    def sharpened(self) -> _Range:
        """The same range after one power iteration."""
        return _Range(
            self.matrix, orthonormal(sharpen_range(self.matrix, self.basis, 1)), self.shares, self.seed
        )

    def forecast(self, k: int) -> Tensor:
        """The residue's energy at each size up to a larger `k`, estimated from a random 2k × k submatrix.

        Only the ratios between the values mean anything.
        """
        rows = sample_indices(len(self.matrix), 2 * k, self.seed, self.matrix.device)
        columns = torch.randperm(self.matrix.shape[1], generator=generator(self.seed, "block"), device="cpu")[
            :k
        ]
        block = self.matrix[rows[:, None], columns.to(rows.device)]
        # Any j vectors span j of the block's few dimensions, so divide by the number that are left.
        energies = _missed_energies(torch.linalg.qr(block, mode="r").R) / (
            len(rows) - torch.arange(k + 1, device="cpu")
        )
        # Ignore a block whose residue falls faster than the whole's: it missed the heavy rows or columns.
        known = len(self.shares) - 1 - _WITNESSES
        typical = energies[known] >= _AGREEMENT * self.shares[known] * energies[0]
        return energies if typical else torch.ones_like(energies)

    def fit(self, k: int) -> RandomizedSVD:
        basis = self.basis[:, :k]
        return self._memo.keep(
            "fit", k, lambda: RandomizedSVD(self.matrix, k, basis, thin_matmul(basis.mH, self.matrix))
        )


class LowRankProbe:
    """Bases of size `k` for both factors, and the first-order error that each smaller size would give."""

    def __init__(self, sketch: Sketch, k: int, seed: int) -> None:
        """With k = 0 it reads neither factor."""
        self.k, self._sketch = k, sketch
        self.left = _Range.of(sketch.pair.left, k, seed, "left")
        self.right = _Range.of(sketch.pair.right, k, seed, "right")
        self._cross()

    def _cross(self) -> None:
        self._crossed = thin_matmul(self.left.matrix, self.right.basis)
        self._coefficients = self.right.basis.mH @ self._sketch.inner
        self._errors: dict[tuple[int, int], float] = {}

    def sharpen(self) -> None:
        """Run one power iteration on B's basis.

        A sketched basis leaves a little of each large direction in the residue. The product of the two
        factors' leftovers is an error of rank one, for which the check needs its widest margin. Removing one
        factor's leftover removes that error.
        """
        self.right = self.right.sharpened
        self._cross()

    def error(self, k: int, right_k: int | None = None) -> float:
        """The sketch's bound on the first-order error with k components of each factor, or `right_k` of B."""
        sizes = (k, k if right_k is None else right_k)
        if sizes not in self._errors:
            image = self._sketch.outer - self._crossed[:, : sizes[1]] @ self._coefficients[: sizes[1]]
            basis = self.left.basis[:, :k]
            image -= basis @ (basis.mH @ image)
            self._errors[sizes] = self._sketch.forecast(image)
        return self._errors[sizes]

    def concentration(self) -> float:
        """The share of the factors' energy that lies in their first few directions."""
        shares = (float(side.shares[min(_WITNESSES, self.k)]) for side in (self.left, self.right))
        return sum(1 - share for share in shares if share < 0.9) / 2  # under a tenth may be chance

    def residue_size(self, k: int) -> float:
        """‖ΔA‖·‖ΔB‖ / (√n·‖A·B‖), which sets the int8 residue product's error."""
        return self._sketch.independent_error * float(self.left.shares[k] * self.right.shares[k]) ** 0.5

    def size_to_reach(self, error: float) -> float:
        """The size that would reach `error`, if every doubling gained as much as the probe's last did."""
        last, judged = self.error(self.k), max(self.k - _WITNESSES, 0)
        if last <= error:
            return self.k
        # The bound overstates the gain, since its margin narrows too. So the residues' size must agree.
        gain = min(
            ratio(self.error(self.k // 2), last),
            ratio(self.residue_size(judged // 2), self.residue_size(judged)),
        )
        if not (1 < gain < math.inf and last < math.inf):
            return math.inf
        return float(self.k * 2 ** min(math.log(last / error, gain), 64))

    def size_by_blocks(self, error: float, limit: int) -> int | None:
        """The size up to `limit` that would reach `error`, going by a random submatrix of each factor.

        This finds the sudden drop in the spectrum of a matrix of exactly low rank. It fails on a matrix whose
        weight lies in a few entries.
        """
        energies = self.left.forecast(limit) * self.right.forecast(limit)
        errors = self.error(self.k) * (energies / energies[self.k]).sqrt()
        return next((k for k in range(self.k, limit + 1) if errors[k] <= error), None)
