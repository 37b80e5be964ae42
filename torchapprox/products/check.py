"""Estimate and bound a result's error from the sketch A·(B·G) − C·G, for each matrix of a stack.

Computing the sketch has rounding error too. Where terms cancel, that can hide the result's error or exceed
it. So each reading comes with a floor, which bounds its own rounding. A reading that lies too near its floor
is taken again in higher precision.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchapprox.ops.matrix.chunks import row_blocks, row_norms
from torchapprox.ops.matrix.thin import thin_matmul
from torchapprox.products.accurate import (
    accurate_product,
    balanced,
    in_double,
    matrix_norms,
    times_powers_of_two,
)
from torchapprox.products.operands import Pair
from torchapprox.products.sketch import PROBES, Numbers, Sketch, ratios, sketched_norms

CLEAR = 4  # a value is trusted once it is this many times its own uncertainty
_LONGEST_RUN = 256  # the most terms that a matrix product adds into one partial sum
_FAINTEST = 2.0**-40  # in a norm below this, the squares may have underflowed
_PROBE_STEP = 2.0**-8  # probes are rounded to this step, so that a sketch of small integers is exact


class Errors(NamedTuple):
    """Relative Frobenius errors. If a result is not finite, the estimate is NaN and the bound infinity."""

    estimates: Numbers
    bounds: Numbers


class _Reading(NamedTuple):
    """One sketch of the result's error, in one precision. An image is a matrix times the random vectors."""

    product_image: Tensor
    error_image: Tensor
    sizes: Numbers  # the result's exact norms, since sketched ones are poor for a product close to rank one
    floors: Numbers  # bounds on the reading's own rounding error


class Check:
    """Measures results of one product against a sketch of its factors."""

    def __init__(self, pair: Pair, seed: int, probes: int = PROBES) -> None:
        self.pair, self.seed = pair, seed
        self.sketch = Sketch(pair, seed, probes)

    def errors(self, result: Tensor, goal: Numbers | float | None, measure: bool = True) -> Errors:
        """Measure the result in rising precision, until it is clear whether its error is within `goal`.

        Without `measure`, this stops as soon as the bounds meet the goal, though the estimates may still be
        mostly rounding. With it, the estimates are accurate too.
        """
        bounds = np.full(self.pair.count, math.inf)
        for reading in self._readings(result, None if measure else goal):
            gaps, gap_bounds = sketched_norms(self.pair.apart(reading.error_image))
            sizes, floors = reading.sizes, reading.floors
            with np.errstate(invalid="ignore"):
                bounds = np.fmin(bounds, ratios(gap_bounds + floors, sizes - gap_bounds - floors))
            if not (near := gaps <= 0.1 * sizes).all():
                sizes = np.where(near, sizes, sketched_norms(self.pair.apart(reading.product_image))[0])
            estimates = ratios(gaps, sizes)
            settled = (gaps >= CLEAR * floors) | (bounds <= torch.finfo(self.pair.dtype).eps / 1000)
            if goal is not None and not measure:
                settled |= bounds <= goal
            if settled.all():
                return Errors(estimates, bounds)
        # If the product and its error are both exactly zero, no relative bound can pass, so report zero.
        return Errors(estimates, np.where((gaps == 0) & (reading.sizes == 0), 0.0, bounds))

    def _readings(self, result: Tensor, goal: Numbers | float | None) -> Iterator[_Reading]:
        working, double = self.pair.a.dtype, torch.promote_types(result.dtype, torch.float64)
        if torch.promote_types(result.dtype, working) == working:
            yield from self._in_working_precision(result, goal)
        if working != double:
            yield self._in_double_precision(result)
        yield self._beyond_double_precision(result)

    def _norms(self, rows: Tensor) -> Numbers:
        norms: Numbers = torch.linalg.vector_norm(in_double(rows).view(self.pair.count, -1), dim=1).numpy()
        return norms

    def _rounding(self, right_norm: float, inner: Tensor) -> float:
        """A bound on the sketch's own rounding error, divided by ‖A‖.

        It allows for a small share of every sum, and for a run of small terms that vanish beside a large one.
        """
        longest_row = float(torch.linalg.vector_norm(inner, dim=1).max()) / inner.shape[1] ** 0.5
        reach = 2 * right_norm + min(len(inner), _LONGEST_RUN) / 2 * longest_row
        return torch.finfo(inner.dtype).eps * reach

    def _in_working_precision(self, result: Tensor, goal: Numbers | float | None) -> Iterator[_Reading]:
        pair, sketch = self.pair, self.sketch
        reach = self._rounding(pair.right.factor.norm, sketch.inner)
        floor = reach * pair.left.factor.norm
        if goal is not None and np.all(floor / 2 > goal * sketch.product_norm):
            return
        result = pair.rescaled(result)
        image, sizes = sketch.outer - thin_matmul(result, sketch.probes), self._norms(row_norms(result))
        sizes = np.where(np.isfinite(sizes), sizes, 0.0)
        yield _Reading(sketch.outer, image, sizes, np.full(pair.count, floor))
        if pair.count > 1:  # try again with each matrix's own norm, which gives a lower floor
            norms = self._norms(row_norms(pair.a))
            floors = reach * norms
            for index in np.flatnonzero(norms < _FAINTEST):
                floors[index] = math.inf if pair.apart(pair.left.source)[index].any() else 0
            yield _Reading(sketch.outer, image, sizes, floors)

    @cached_property
    def _double_sketch(self) -> tuple[Tensor, Tensor, Numbers]:
        probes = in_double(self.sketch.probes)
        inner, right_rows = _double_product(self.pair.right.source, probes)
        outer, left_rows = _double_product(self.pair.left.source, inner)
        return probes, outer, self._norms(left_rows) * self._rounding(float(right_rows.norm()), inner)

    def _in_double_precision(self, result: Tensor) -> _Reading:
        probes, outer, floors = self._double_sketch
        image, rows = _double_product(result, probes)
        return _Reading(outer, outer - image, self._norms(rows), floors)

    def _beyond_double_precision(self, result: Tensor) -> _Reading:
        pair = self.pair
        a, b, exponents = balanced(pair.apart(pair.left.source), pair.right.source)
        results = times_powers_of_two(pair.apart(in_double(result)), -exponents)
        probes = in_double(self.sketch.probes.real.div(_PROBE_STEP).round().mul(_PROBE_STEP)).to(b.dtype)
        inner = accurate_product(b, probes)
        outer, found = accurate_product(a, inner.high), accurate_product(results, probes)
        low = outer.low + a @ inner.low
        slack = outer.slack + found.slack + 2 * matrix_norms(a) * inner.slack
        return _Reading(
            (outer.high + low).flatten(0, 1),
            ((outer.high - found.high) + (low - found.low)).flatten(0, 1),
            matrix_norms(results).numpy(),
            slack.numpy() / probes.shape[1] ** 0.5,
        )


def _double_product(matrix: Tensor, thin: Tensor) -> tuple[Tensor, Tensor]:
    """matrix·thin and the norms of the matrix's rows, with only a block at a time in double precision."""
    blocks, products, norms = row_blocks(matrix), [], []
    buffer, turned = thin.new_empty(blocks[0].stop, matrix.shape[1]), thin.T.contiguous()
    for rows in blocks:
        block = buffer[: rows.stop - rows.start].copy_(matrix[rows].cpu())
        products.append((turned @ block.T).T)  # BLAS is twice as quick this way round
        norms.append(row_norms(block))
    return torch.cat(products), torch.cat(norms)
