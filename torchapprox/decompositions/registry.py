"""The decompositions by name, and the number of components that the paper's `s` stands for."""

import math

from torchapprox.decompositions.base import Truncation
from torchapprox.decompositions.circulant import Circulants
from torchapprox.decompositions.cycle import Cycles
from torchapprox.decompositions.fourier import FourierComponents
from torchapprox.decompositions.sfft import SparseFourier
from torchapprox.decompositions.svd import RandomizedSVD

# Cheapest first: a tie goes to the earlier one.
TRUNCATIONS: dict[str, type[Truncation]] = {
    RandomizedSVD.method: RandomizedSVD,
    Cycles.method: Cycles,
    FourierComponents.method: FourierComponents,
    Circulants.method: Circulants,
    SparseFourier.method: SparseFourier,
}
SAMPLING = "sampling"  # the paper's baseline, which samples both factors and decomposes neither
METHODS = (*TRUNCATIONS, SAMPLING)


def component_count(s: float, inner: int) -> int:
    """k = ⌈s·log2 n⌉ for the inner dimension n: at least 1, and at most n."""
    return max(1, math.ceil(min(s * math.log2(max(inner, 1)), inner)))
