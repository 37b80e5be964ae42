"""Find the routes (ways to compute a product) that should meet a tolerance, and cost less than the exact one.

A probe is a small trial SVD of both factors. A survey estimates, from a few rows, the residue that each of
the other decompositions would leave.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import torch

from torchapprox.decompositions.base import Options
from torchapprox.decompositions.registry import TRUNCATIONS, component_count
from torchapprox.decompositions.svd import RandomizedSVD
from torchapprox.products.costs import Costs, Route
from torchapprox.products.first_order import first_order
from torchapprox.products.fixed_size import Recipe, fixed_size_product
from torchapprox.products.int8 import int8_product, with_int8_residue
from torchapprox.products.operands import INT8, Attempt, ProductInfo
from torchapprox.products.probe import FIRST_PROBE, LowRankProbe
from torchapprox.products.sketch import WORST_SHORTFALL, Sketch, expected_margin

_INT8_ERROR = 0.015  # the relative error of an int8 product of independent factors
# The next three are shares of the exact product's cost.
_WORTHWHILE = 0.8  # the most that a route may cost
_PROBES_BEFORE_EXACT = 0.09  # the most to spend on probes while only the exact product is sure to work
_PROBES_BEFORE_INT8 = 0.2  # the same, once the int8 route is known to work
_AIM = 0.7  # sizes are chosen for this share of the tolerance where possible, to leave room for error
_LOOK_SHARE = 0.1  # the most that a forecast from submatrices may cost, as a share of the best known route
_LEAST_GROWTH = 2  # a probe that is not this much larger than the last tells little more
_SURVEY_SAMPLE = 8  # rows of each factor
_SURVEY_SHARE = 0.09  # the most that a survey may cost, as a share of the exact product
_CHANCE = 1.1  # the factor by which a sketched norm may be off


def growing_sizes(first: int, last: int, factor: float) -> Iterator[int]:
    while first < last:
        yield first
        first = math.ceil(first * factor)
    yield last


def _largest(cost: Callable[[int], float], budget: float, most: int) -> int:
    """The largest size up to `most` whose cost is within the budget, or 0."""
    return bisect.bisect_right(range(1, most + 1), budget, key=cost)


def may_gain(shape: tuple[int, int, int], device: torch.device) -> bool:
    """Whether the product is large enough for a probe to pay for itself."""
    costs = Costs(shape, device)
    return min(shape) >= FIRST_PROBE and _least_probed(costs) <= _WORTHWHILE * costs.exact


def _least_probed(costs: Costs) -> float:
    return costs.probe(FIRST_PROBE) + costs.low_rank(1)


def _priced_pairs(costs: Costs, sizes: list[int]) -> list[tuple[float, str, str, int]]:
    """Every pair of methods at each size, cheapest first. SVD with SVD is left to the probe."""
    return sorted(
        (costs.first_order(TRUNCATIONS[left], TRUNCATIONS[right], k), left, right, k)
        for left, right, k in itertools.product(TRUNCATIONS, TRUNCATIONS, sizes)
        if (left, right) != (RandomizedSVD.method,) * 2
    )


class Planner:
    """Proposes routes for one product. It spends on probes only what a better route could save."""

    def __init__(self, sketch: Sketch, tol: float, allow_int8: bool, seed: int) -> None:
        self.pair, self.sketch, self.tol, self.seed = sketch.pair, sketch, tol, seed
        self.costs = Costs(self.pair.shape, self.pair.a.device)
        self.allow_int8 = allow_int8 and self.costs.has_int8
        self.first_size = component_count(1, self.pair.shape[1])
        self.ceiling = _WORTHWHILE * self.costs.exact
        # The margin that the check will add, if the error resembles a product of Gaussian matrices.
        rows, inner, columns = self.pair.shape
        self.margin = expected_margin(1 / (self.pair.count / rows + 1 / inner + 1 / columns))

    def routes(self, given: list[Route]) -> Iterator[Route]:
        """Cheapest first. Factors are probed and surveyed only when that could beat the next route."""
        costs = self.costs
        pending = [route for route in given if route.cost <= self.ceiling]
        worth_probing = may_gain(self.pair.shape, self.pair.a.device)
        while pending and (not worth_probing or pending[0].cost <= _least_probed(costs)):
            yield pending.pop(0)
        if not worth_probing:
            return
        probe = self._probe()
        low_rank, int8 = self._low_rank(probe), self._int8(probe)
        pending += [route for route in (low_rank, int8) if route and route.cost <= self.ceiling]
        pending.sort(key=lambda route: route.cost)
        least = min(
            costs.first_order(kind, kind, 1) for kind in TRUNCATIONS.values() if kind is not RandomizedSVD
        )
        while pending and pending[0].cost <= least + costs.survey():
            yield pending.pop(0)
        structured = self._structured(probe, pending[0].cost if pending else self.ceiling)
        yield from filter(None, [structured, *pending])

    def svd_routes(self) -> Iterator[Route]:
        """Ever larger SVD products that should meet the tolerance, whatever they cost."""
        largest = min(max(self.first_size, self.pair.shape[1] // 2), *self.pair.shape)
        for k in growing_sizes(FIRST_PROBE, largest, 3):
            if route := self._low_rank(self._probe_at(k)):
                yield route

    def _probe_at(self, k: int) -> LowRankProbe:
        probe = LowRankProbe(self.sketch, k, self.seed)
        # Sharpening helps mainly by narrowing the check's margin, so it can gain this much at most.
        gain = max(1.0, WORST_SHORTFALL**0.5 / self.margin)
        if probe.concentration() and _AIM * self.tol < probe.error(k) <= gain * self.tol:
            probe.sharpen()
        return probe

    def _probe(self) -> LowRankProbe:
        """Grow the probe while a larger one is likely to pay."""
        if self._has_no_large_directions():
            return LowRankProbe(self.sketch, 0, self.seed)
        k: int | None = FIRST_PROBE
        spent = 0.0
        while k:
            probe = self._probe_at(k)
            spent += self.costs.probe(k)
            k = None if probe.error(k) <= self.tol else self._larger_probe(probe, spent)
        return probe

    def _has_no_large_directions(self) -> bool:
        """Whether the product's effective rank is over twice the size of any SVD worth its cost."""
        costs = self.costs
        limit = _largest(lambda k: costs.probe(k) + costs.low_rank(k), self.ceiling, min(self.pair.shape))
        # One factor may have a large direction that the other cancels. The product's rank does not show it,
        # but the product is then smaller than the factors' norms predict.
        hidden = self.sketch.independent_error > _CHANCE
        return not hidden and self.sketch.effective_rank() > _CHANCE**2 * 2 * max(limit, FIRST_PROBE)

    def _larger_probe(self, probe: LowRankProbe, spent: float) -> int | None:
        """The size of the next probe, or None if a larger one is unlikely to pay."""
        costs, int8 = self.costs, self._int8(probe)
        rival = int8.cost if int8 else self.ceiling
        limit = _largest(lambda k: costs.probe(k) + costs.low_rank(k), rival, min(self.pair.shape) // 2)
        needed = probe.size_to_reach(_AIM * self.tol)
        if limit <= _LEAST_GROWTH * probe.k:
            return None
        budget = (_PROBES_BEFORE_INT8 if int8 else _PROBES_BEFORE_EXACT) * costs.exact - spent
        worth_a_look = probe.k == FIRST_PROBE and budget > 0 and costs.blocks(limit) <= _LOOK_SHARE * rival
        if worth_a_look and (by_blocks := probe.size_by_blocks(_AIM * self.tol, limit)):
            return min(limit, math.ceil(1.1 * by_blocks) + 4)
        affordable = _largest(costs.probe, budget, limit)
        return min(affordable, math.ceil(needed) + 4) if needed <= affordable else None

    def _sizes(self, probe: LowRankProbe) -> Iterator[int]:
        return growing_sizes(self.first_size, probe.k, 1.3)

    def _low_rank(self, probe: LowRankProbe) -> Route | None:
        """The smallest first-order SVD product within the probe that meets the tolerance, if any does."""
        if not probe.error(probe.k) <= self.tol:
            return None
        k = next((k for k in self._sizes(probe) if probe.error(k) <= _AIM * self.tol), probe.k)
        # Where one factor has low rank, the other's components add cost and nothing else.
        left, right = next(
            (pair for pair in [(k, 0), (0, k)] if probe.error(*pair) <= _AIM * self.tol), (k, k)
        )
        info = ProductInfo("first_order", RandomizedSVD.method, k)
        cost = self.costs.low_rank((left + right) // 2)
        return Route(cost, lambda: (first_order(probe.left.fit(left), probe.right.fit(right)), info))

    def _int8(self, probe: LowRankProbe) -> Route | None:
        """The int8 product, with as few components taken out first as the tolerance allows."""
        error = _INT8_ERROR * self.margin
        # If large directions are not taken out, they concentrate the other factor's rounding error into a
        # few directions. The check needs its widest margin for such an error.
        gathered = (1 + (WORST_SHORTFALL / self.margin**2 - 1) * probe.concentration()) ** 0.5
        k = 0
        if gathered * error * probe.residue_size(0) > self.tol:
            k = next(
                (k for k in self._sizes(probe) if error * probe.residue_size(k) <= _AIM * self.tol), probe.k
            )
        if (
            not self.allow_int8
            or error * probe.residue_size(k) > self.tol
            or self.costs.int8(k) > self.ceiling
        ):
            return None

        def run() -> Attempt:
            if not k:
                return int8_product(self.pair.a, self.pair.b, self.seed, self.pair.memos), ProductInfo(
                    INT8, INT8, 0
                )
            product = with_int8_residue(probe.left.fit(k), probe.right.fit(k), self.seed, self.pair.memos)
            return product, ProductInfo(INT8, RandomizedSVD.method, k)

        return Route(self.costs.int8(k), run)

    def _structured(self, probe: LowRankProbe, ceiling: float) -> Route | None:
        """The cheapest pair of decompositions whose residues, judged from samples, are small enough."""
        costs = self.costs
        if costs.survey() > _SURVEY_SHARE * costs.exact:
            return None
        sizes = list(growing_sizes(self.first_size, 8 * self.first_size, 1.5))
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
                shares = TRUNCATIONS[method].residue_shares(matrix, sizes[-1], options, _SURVEY_SAMPLE)
                surveys[key] = shares.tolist()
            return float(surveys[key][min(k, len(surveys[key]) - 1)])

        on_left, on_right = Options("left", self.seed), Options("right", self.seed)
        for cost, left, right, k in _priced_pairs(costs, sizes):
            if cost >= ceiling:
                break
            residues = (share(left, on_left, k) * share(right, on_right, k)) ** 0.5
            if correlation * self.sketch.independent_error * residues <= _AIM * self.tol:
                return Route(
                    cost,
                    partial(
                        fixed_size_product,
                        self.pair.without_fits(math.inf),
                        Recipe((left, right)),
                        k,
                        self.seed,
                    ),
                )
        return None
