"""Predict the SVD product's error at every size up to `k`, from three thin products."""

import math

import torch
from torch import Tensor

from torchapprox.decompositions.randomness import gaussian
from torchapprox.decompositions.svd import RandomizedSVD
from torchapprox.ops.strongest import power
from torchapprox.ops.thin import thin_matmul
from torchapprox.products.operands import Pair
from torchapprox.products.sketch import Sketch, ratio, sketched_norm

_WITNESSES = 4  # the fewest later directions from which to judge what a basis misses


class _Range:
    """Nested bases of a factor's columns, and the share of its energy that each leaves."""

    def __init__(self, matrix: Tensor, norm: float, k: int, seed: int, side: str) -> None:
        self.matrix = matrix
        directions = gaussian(matrix.shape[1], k, matrix, seed, f"{side} range")
        self.basis, triangle = torch.linalg.qr(thin_matmul(matrix, directions))
        # The triangle from row j down is what the first j directions miss of the later ones.
        missed = power(triangle).sum(1).cpu().double().flip(0).cumsum(0).flip(0)
        sizes = torch.arange(k + 1, device="cpu").clamp(0, max(k - _WITNESSES, 0))
        self.shares = (missed[sizes] / (k - sizes) / norm**2).clamp_max(1)
        self.shares[0] = 1

    def fit(self, k: int) -> RandomizedSVD:
        basis = self.basis[:, :k]
        return RandomizedSVD(self.matrix, k, basis, thin_matmul(basis.mH, self.matrix))


class LowRankProbe:
    def __init__(self, pair: Pair, sketch: Sketch, k: int, seed: int) -> None:
        self.k = k
        self.left = _Range(pair.a, pair.left.factor.norm, k, seed, "left")
        self.right = _Range(pair.b, pair.right.factor.norm, k, seed, "right")
        self._outer, self._product_norm = sketch.outer, sketch.product_norm
        self._crossed = thin_matmul(pair.a, self.right.basis)
        self._coefficients = self.right.basis.mH @ sketch.inner
        self._errors: dict[int, float] = {}
        # ‖A‖·‖B‖ / (√n·‖A·B‖): the error if nothing were kept and the residues were independent.
        self.independent_error = ratio(pair.norms / pair.shape[1] ** 0.5, self._product_norm)

    def error(self, k: int) -> float:
        """The sketch's bound on the first-order error with k components of each factor."""
        if k not in self._errors:
            image = self._outer - self._crossed[:, :k] @ self._coefficients[:k]
            basis = self.left.basis[:, :k]
            image -= basis @ (basis.mH @ image)
            self._errors[k] = ratio(sketched_norm(image).bound, self._product_norm)
        return self._errors[k]

    def residue_size(self, k: int) -> float:
        """‖ΔA‖·‖ΔB‖ / (√n·‖A·B‖), which sets the int8 residue product's error."""
        return self.independent_error * float(self.left.shares[k] * self.right.shares[k]) ** 0.5

    def size_to_reach(self, error: float) -> float:
        """The size that would reach that error if it went on falling as it does over the probe's second half."""
        half, last = self.error(self.k // 2), self.error(self.k)
        if last <= error:
            return self.k
        if not last < half < math.inf:
            return math.inf
        return self.k + math.log(last / error) / math.log(half / last) * (self.k - self.k // 2)
