"""Find the ways to compute a product that should meet a tolerance for less than the exact one costs."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchapprox.decompositions.base import Options
from torchapprox.decompositions.registry import TRUNCATIONS, component_count
from torchapprox.decompositions.svd import RandomizedSVD
from torchapprox.products.costs import Costs
from torchapprox.products.first_order import first_order, int8_product, with_int8_residue
from torchapprox.products.fixed_size import Recipe, fixed_size_product
from torchapprox.products.operands import INT8, Pair, ProductInfo
from torchapprox.products.probe import LowRankProbe
from torchapprox.products.sketch import Sketch

# The sketch's bound on an int8 product of independent factors, relative to that product.
_INT8_ERROR = 0.016
# Shares of the exact product's cost: the most a route may take, and the most that may go on probes while
# the exact product is the only sure route, or once the int8 one is known to work.
_WORTHWHILE, _PROBES_BEFORE_EXACT, _PROBES_BEFORE_INT8 = 0.8, 0.09, 0.2
# The share of the tolerance that a prediction aims at, where there is a choice.
_AIM = 0.7
_SURVEY_SAMPLE = 8
_FIRST_PROBE = 16  # a thinner product is bound by memory, and no quicker
_LARGEST_GROWTH = 5


class Route(NamedTuple):
    cost: float
    run: Callable[[], tuple[Tensor, ProductInfo]]  # the product of the scaled factors


def growing_sizes(first: int, last: int, factor: float) -> Iterator[int]:
    while first < last:
        yield first
        first = math.ceil(first * factor)
    yield last


class Planner:
    def __init__(self, pair: Pair, sketch: Sketch, tol: float, allow_int8: bool, seed: int) -> None:
        self.pair, self.sketch, self.tol, self.seed = pair, sketch, tol, seed
        self.costs = Costs(pair.shape, pair.a.device)
        self.allow_int8 = allow_int8 and self.costs.has_int8
        self.first_size = component_count(1, pair.shape[1])
        self.ceiling = _WORTHWHILE * self.costs.exact

    def routes(self) -> Iterator[Route]:
        """Cheapest first. The other decompositions are surveyed only once a route that they could beat is next."""
        costs = self.costs
        if (
            min(self.pair.shape) < _FIRST_PROBE
            or costs.probe(_FIRST_PROBE) + costs.low_rank(1) > self.ceiling
        ):
            return
        probe = self._probe()
        low_rank, int8 = self._low_rank(probe), self._int8(probe)
        pending = sorted(filter(None, [low_rank, int8]), key=lambda route: route.cost)
        least = min(
            costs.first_order(kind, kind, 1) for kind in TRUNCATIONS.values() if kind is not RandomizedSVD
        )
        while pending and pending[0].cost <= least + costs.survey():
            yield pending.pop(0)
        structured = self._structured(probe, pending[0].cost if pending else self.ceiling)
        yield from filter(None, [structured, *pending])

    def _probe(self) -> LowRankProbe:
        """Grow the probe while the error falls quickly enough for a larger one to pay."""
        costs, k, spent = self.costs, _FIRST_PROBE, 0.0
        while True:
            probe = LowRankProbe(self.pair, self.sketch, k, self.seed)
            spent += costs.probe(k)
            if probe.error(k) <= self.tol:
                return probe
            int8 = self._int8(probe)
            budget = (_PROBES_BEFORE_INT8 if int8 else _PROBES_BEFORE_EXACT) * costs.exact - spent
            affordable = (budget - costs.probe(0)) / (costs.probe(1) - costs.probe(0))
            needed = probe.size_to_reach(_AIM * self.tol)
            # The error of a matrix of exactly low rank falls ever faster, so the forecast gets some credit.
            hoped = min(needed, max(needed / 3, _LARGEST_GROWTH * k))
            larger = int(min(1.2 * needed + 4, _LARGEST_GROWTH * k, affordable, *self.pair.shape))
            if hoped > affordable or larger <= k:
                return probe
            if costs.probe(larger) + costs.low_rank(larger) > (int8.cost if int8 else self.ceiling):
                return probe
            k = larger

    def _sizes(self, probe: LowRankProbe) -> Iterator[int]:
        return growing_sizes(self.first_size, probe.k, 1.3)

    def _low_rank(self, probe: LowRankProbe) -> Route | None:
        k = next((k for k in self._sizes(probe) if probe.error(k) <= _AIM * self.tol), probe.k)
        if not probe.error(k) <= self.tol or self.costs.low_rank(k) > self.ceiling:
            return None
        info = ProductInfo("first_order", RandomizedSVD.method, k)
        return Route(
            self.costs.low_rank(k), lambda: (first_order(probe.left.fit(k), probe.right.fit(k)), info)
        )

    def _int8(self, probe: LowRankProbe) -> Route | None:
        sizes = (k for k in [0, *self._sizes(probe)] if _INT8_ERROR * probe.residue_size(k) <= self.tol)
        k = next(sizes, None) if self.allow_int8 else None
        if k is None or self.costs.int8(k) > self.ceiling:
            return None

        def run() -> tuple[Tensor, ProductInfo]:
            if not k:
                return int8_product(self.pair.a, self.pair.b, self.seed), ProductInfo(INT8, INT8, 0)
            product = with_int8_residue(probe.left.fit(k), probe.right.fit(k), self.seed)
            return product, ProductInfo(INT8, RandomizedSVD.method, k)

        return Route(self.costs.int8(k), run)

    def _structured(self, probe: LowRankProbe, ceiling: float) -> Route | None:
        """The cheapest pair of decompositions whose residues, judged from samples, are small enough."""
        costs = self.costs
        if costs.survey() > _PROBES_BEFORE_EXACT * costs.exact:
            return None
        sizes = list(growing_sizes(self.first_size, 8 * self.first_size, 1.5))
        candidates = sorted(
            (cost, left, right, k)
            for left, right, k in itertools.product(TRUNCATIONS, TRUNCATIONS, sizes)
            if (cost := costs.first_order(TRUNCATIONS[left], TRUNCATIONS[right], k)) < ceiling
            and (left, right) != (RandomizedSVD.method,) * 2
        )
        # Residues that are correlated under the SVD, as in A·Aᵀ, are so under the others.
        correlation = max(1.0, probe.error(probe.k) / max(probe.residue_size(probe.k), torch.finfo().tiny))
        surveys = {
            (RandomizedSVD.method, "left"): probe.left.shares.tolist(),
            (RandomizedSVD.method, "right"): probe.right.shares.tolist(),
        }

        def share(method: str, options: Options, k: int) -> float:
            key = (method, options.side)
            if key not in surveys:
                matrix = self.pair.a if options.side == "left" else self.pair.b
                surveys[key] = (
                    TRUNCATIONS[method].residue_shares(matrix, sizes[-1], options, _SURVEY_SAMPLE).tolist()
                )
            return float(surveys[key][min(k, len(surveys[key]) - 1)])

        on_left, on_right = Options("left", self.seed), Options("right", self.seed)
        for cost, left, right, k in candidates:
            residues = (share(left, on_left, k) * share(right, on_right, k)) ** 0.5
            if correlation * probe.independent_error * residues <= _AIM * self.tol:
                return Route(
                    cost, partial(fixed_size_product, self.pair, Recipe((left, right)), k, self.seed)
                )
        return None
