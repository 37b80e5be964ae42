"""The exact product, checked like any other, and computed again in higher precision if it misses `tol`."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchapprox.ops.matrix.chunks import row_blocks, row_norms
from torchapprox.products.accurate import accurate_product, balanced, in_double, times_powers_of_two
from torchapprox.products.check import CLEAR, Check
from torchapprox.products.operands import Pair
from torchapprox.products.outcome import ProductOutcome
from torchapprox.products.sketch import Numbers, ratios

Product = Callable[[Pair], Tensor]  # at the operands' original scale, and not yet rounded to their dtype


def _in_double_precision(pair: Pair) -> Tensor:
    return in_double(pair.left.source) @ in_double(pair.right.source)


def _beyond_double_precision(pair: Pair) -> Tensor:
    a, b, exponents = balanced(pair.apart(pair.left.source), pair.right.source)
    high, low, _ = accurate_product(a, b)
    return times_powers_of_two(high + low, exponents).flatten(0, 1)


def exact_product(check: Check, tol: float, measure: bool) -> ProductOutcome:
    is_double = torch.finfo(check.pair.dtype).bits == 64
    products = [Pair.unrounded, *([] if is_double else [_in_double_precision]), _beyond_double_precision]
    return _first_good_enough(check, tol, measure, products)


def _first_good_enough(
    check: Check, tol: float, measure: bool, products: Sequence[Product]
) -> ProductOutcome:
    """Compute the first of `products`, and pass the matrices that it does not settle on to the next."""
    pair = check.pair
    wide = products[0](pair)
    result = wide.to(pair.dtype).to(pair.a.device)
    rounding = _rounding_errors(pair, wide, result)
    # If rounding to the result's dtype alone misses tol, more precision cannot help. It is then enough to
    # show that the product's own error is small beside that rounding.
    goal = np.where(
        rounding < tol, tol - rounding, np.minimum(rounding - tol, np.minimum(rounding, 1) / CLEAR)
    )
    errors = check.errors(wide, goal, measure)
    del wide
    settled = errors.bounds * (1 + np.minimum(rounding, 1)) <= goal
    outcome = ProductOutcome.exact(result, np.hypot(rounding, errors.estimates), settled & (rounding < tol))
    if settled.all() or len(products) == 1:
        return outcome
    part = check if not settled.any() else Check(pair.part(~settled), check.seed)
    return outcome.amended(~settled, _first_good_enough(part, tol, measure, products[1:]))


def _rounding_errors(pair: Pair, wide: Tensor, result: Tensor) -> Numbers:
    """‖wide − result‖ / ‖wide‖ for each matrix, from every entry. It is infinite on overflow."""
    if wide.dtype == result.dtype:
        return np.zeros(pair.count)
    blocks = ((in_double(wide[rows]), in_double(result[rows])) for rows in row_blocks(wide))
    rows = torch.cat([torch.stack([row_norms(full - kept), row_norms(full)], 1) for full, kept in blocks])
    gaps, sizes = torch.linalg.vector_norm(pair.apart(rows), dim=1).T.numpy()
    return np.nan_to_num(ratios(gaps, sizes), nan=math.inf, posinf=math.inf)
