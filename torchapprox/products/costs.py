"""The cost of each route (a way to compute the product), in multiply-adds of the exact product.

Costs are counted, not timed, so a seed gives the same route on a busy machine as on an idle one. The
constants are ratios that differ little between processors, each rounded in favour of the exact product.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch

from torchapprox import ops
from torchapprox.decompositions.base import Cost, Truncation
from torchapprox.decompositions.low_rank import LowRank
from torchapprox.products.operands import Attempt

# In multiply-adds: the time to read or write one entry (a sweep), and the fixed overhead of a route's calls.
_CPU_SWEEP, _CPU_DISPATCH = 12.0, 2e7
_DEVICE_SWEEP, _DEVICE_DISPATCH = 50.0, 1e10
# How much faster native int8 is than float32. This is a little under the figure for AVX2, the slowest kernel.
_INT8_SPEED = 2.5


class Route(NamedTuple):
    cost: float
    run: Callable[[], Attempt | None]  # gives None if it finds that it would miss the tolerance


@dataclass
class Costs:
    """The costs of the steps of a product whose `shape` is (rows, inner, columns)."""

    shape: tuple[int, int, int]
    device: torch.device

    def __post_init__(self) -> None:
        rows, self.inner, columns = self.shape
        self.left, self.right, self.out = rows * self.inner, self.inner * columns, rows * columns
        on_cpu = self.device.type == "cpu"
        self.sweep, self.dispatch = (
            (_CPU_SWEEP, _CPU_DISPATCH) if on_cpu else (_DEVICE_SWEEP, _DEVICE_DISPATCH)
        )
        self.has_int8 = on_cpu and ops.has_quick_int8(self.device)
        self.exact = float(rows * self.inner * columns)

    def _each(self, cost: Cost) -> float:
        return cost.arithmetic + cost.sweeps * self.sweep

    def probe(self, k: int) -> float:
        """Finding a basis of size k for each factor, and the error that they leave."""
        return self._each(Cost(k, 1)) * (2 * self.left + self.right) + self.dispatch

    def blocks(self, k: int) -> float:
        """Forecasting the SVD's error up to size k, from a random submatrix of each factor."""
        return 16 * k**3 + 6 * self.dispatch

    def survey(self) -> float:
        """Estimating from samples the residue that each other decomposition would leave."""
        return 15 * self.dispatch

    def low_rank(self, k: int) -> float:
        """The first-order product, once the probe has run."""
        return self._each(Cost(2 * k, 2)) * (self.left + self.right + self.out) + self.dispatch

    def int8(self, k: int) -> float:
        """The product with an int8 residue, once the probe has run. With k = 0 it is all residue."""
        rounding = 4 * self.sweep * (self.left + self.right)
        residues = self.low_rank(k) + self._each(Cost(k, 4)) * (self.left + self.right) if k else 0.0
        return self.exact / _INT8_SPEED + rounding + residues

    def given(self, left: Truncation | None, right: Truncation | None) -> float:
        """The first-order product with decompositions that already exist. None stands for a plain factor."""
        cost = self.dispatch
        for fit, other in ((left, self.right), (right, self.left)):
            cost += self._each(fit.product_cost(self.inner, fit.k)) * max(other, self.out) if fit else 0
        return cost + (self._each(Cost(left.k, 3)) * self.left if left and right else 0)

    def first_order(self, left: type[Truncation], right: type[Truncation], k: int) -> float:
        """The first-order product by any two decompositions, their fits included."""
        fits = self._each(left.fit_cost(self.inner, k)) * self.left
        fits += self._each(right.fit_cost(self.inner, k)) * self.right
        if issubclass(left, LowRank) and issubclass(right, LowRank):
            return fits + self.low_rank(k) + self.dispatch
        residue = self._each(Cost(k, 3)) * self.left
        products = self._each(left.product_cost(self.inner, k)) * max(self.right, self.out)
        products += self._each(right.product_cost(self.inner, k)) * max(self.left, self.out)
        return fits + residue + products + 4 * self.dispatch
