"""Estimate a matrix's norm from its product with l random vectors G, the probes: ‖E‖ ≈ ‖E·G‖ / √l.

E·G is called the image of E.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchapprox.decompositions.base import Truncation
from torchapprox.decompositions.randomness import gaussian
from torchapprox.ops.matrix.thin import thin_matmul
from torchapprox.products.accurate import in_double, matrix_norms
from torchapprox.products.operands import Pair

PROBES = 16
# A mean of 16 squared Gaussians falls below 1/12 about once in two million draws.
WORST_SHORTFALL = 12.0

_SAMPLED_MATRICES = 32

Numbers = NDArray[np.float64]  # one for each matrix of a stack


def sketched_norms(images: Tensor) -> tuple[Numbers, Numbers]:
    """An estimate and an upper bound of each ‖E‖, from a batch of images E·G.

    The true norm exceeds the bound about once in a million draws. An error that is spread over many
    directions is estimated closely, but one in a single direction can be nearly missed. That shows as one
    eigenvalue of the image's Gram matrix above the rest, so the bound gives this excess the full margin.
    """
    images, (rows, probes) = in_double(images), images.shape[1:]
    grams = images.mH @ images if rows >= probes else images @ images.mH
    finite = grams.isfinite().flatten(1).all(1)
    energies = torch.linalg.eigvalsh(grams.masked_fill_(~finite[:, None, None], 0)).clamp_min(0).numpy()
    mean = np.where(finite.numpy(), energies.sum(1) / probes, math.nan)
    excess = (energies[:, -1] - (energies[:, 0] if rows >= probes else 0)) / probes
    return mean**0.5, np.where(finite.numpy(), mean + (WORST_SHORTFALL - 1) * excess, math.inf) ** 0.5


def sketched_norm(image: Tensor) -> float:
    """The estimate of one ‖E‖."""
    return float(sketched_norms(image[None])[0][0])


def expected_margin(rank: float) -> float:
    """The ratio of the bound to the estimate, for an error that is spread evenly over `rank` directions."""
    excess = 4 * (PROBES / rank) ** 0.5 + PROBES / rank
    return float(1 + (WORST_SHORTFALL - 1) * min(excess / PROBES, 1)) ** 0.5


def ratios(errors: Numbers, sizes: Numbers) -> Numbers:
    """Relative errors, which are zero wherever the error is."""
    with np.errstate(all="ignore"):
        return np.where(errors == 0, 0.0, errors / np.where(sizes > 0, sizes, 0.0))


def ratio(error: float, size: float) -> float:
    return float(ratios(np.array(error), np.array(size)))


def residue_image(left: Truncation, right: Truncation, probes: Tensor) -> Tensor:
    """ΔA·(ΔB·G), without forming either residue."""
    through_right = thin_matmul(right.matrix, probes) - right.left_product(probes)
    return thin_matmul(left.matrix, through_right) - left.left_product(through_right)


class Sketch:
    """The image of the scaled factors' product: `inner` is B·G, and `outer` is A·(B·G).

    No approximation is built from these probes, so they can judge any of them fairly.
    """

    def __init__(self, pair: Pair, seed: int, probes: int = PROBES) -> None:
        def through_right() -> tuple[Tensor, Tensor]:
            vectors = gaussian(pair.shape[2], probes, pair.b, seed, "check")
            return vectors, thin_matmul(pair.b, vectors)

        self.pair, self.key = pair, (seed, probes)
        self.probes, self.inner = pair.right.memo.keep("sketch", self.key, through_right)
        self.outer = thin_matmul(pair.a, self.inner)
        self.product_norm = float(torch.linalg.vector_norm(in_double(self.outer))) / probes**0.5
        self._sampled_norms = matrix_norms(in_double(self._sample(self.outer))).numpy() / probes**0.5
        # ‖A‖·‖B‖ / (√n·‖A·B‖): the error if nothing were kept and the residues were independent.
        self.independent_error = ratio(pair.norms / pair.shape[1] ** 0.5, self.product_norm)

    def forecast(self, image: Tensor) -> float:
        """The relative bound that the check should give for an error with this image.

        For a stack it is the 90th percentile of a sample, so a few matrices may do worse.
        """
        bounds = sketched_norms(self._sample(image))[1]
        return float(np.sort(ratios(bounds, self._sampled_norms))[len(bounds) * 9 // 10])

    def _sample(self, image: Tensor) -> Tensor:
        return self.pair.apart(image)[:: math.ceil(self.pair.count / _SAMPLED_MATRICES)]

    def effective_rank(self) -> float:
        """(Σσ²)² / Σσ⁴ over the product's singular values, to about 15%. Its rank is no lower."""
        outer = in_double(self.outer)
        gram = (outer.mH @ outer).abs()
        crossed = float(gram.triu(1).square().sum()) / math.comb(len(gram), 2)
        return ratio(float(gram.diagonal().mean()) ** 2, crossed)
