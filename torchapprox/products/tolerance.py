"""A product to a tolerance: try routes in turn, and return the first result that passes the check."""

from collections.abc import Iterable, Iterator
from itertools import chain

import torch

from torchapprox.decompositions.registry import component_count
from torchapprox.products.check import Check
from torchapprox.products.exact import exact_product
from torchapprox.products.fixed_size import Recipe, fixed_size_product
from torchapprox.products.given import given_routes
from torchapprox.products.operands import Attempt, Pair
from torchapprox.products.outcome import ProductOutcome
from torchapprox.products.routes import Planner, growing_sizes

_MOST_REDONE = 0.25  # the share of a stack's matrices that may miss tol; they are then multiplied exactly


def product_to_tolerance(
    pair: Pair, tol: float, recipe: Recipe | None, allow_int8: bool, seed: int, measure: bool
) -> ProductOutcome:
    """The product at the operands' own scale. A `recipe` fixes everything but the size."""
    check = Check(pair, seed)
    reachable = pair.norms and tol > torch.finfo(pair.dtype).eps / 8
    for product, info in _attempts(check, tol, recipe, allow_int8) if reachable else ():
        result = pair.restored(product)
        errors = check.errors(result, tol, measure)
        missed = errors.bounds > tol
        if missed.mean() <= _MOST_REDONE:
            outcome = ProductOutcome.of(result, info, errors.estimates)
            if not missed.any():
                return outcome
            return outcome.amended(missed, exact_product(Check(pair.part(missed), seed), tol, measure))
        del product, result  # before the next attempt allocates its own
    return exact_product(check, tol, measure)


def _attempts(check: Check, tol: float, recipe: Recipe | None, allow_int8: bool) -> Iterable[Attempt]:
    if recipe not in (None, Recipe(("svd", "svd"))):
        assert recipe is not None
        return _growing_products(check.pair, recipe, check.seed)
    planner = Planner(check.sketch, tol, allow_int8, check.seed)
    given = given_routes(check.sketch, planner.costs, tol)
    routes = planner.routes(given) if recipe is None else chain(given, planner.svd_routes())
    return filter(None, (route.run() for route in routes))


def _growing_products(pair: Pair, recipe: Recipe, seed: int) -> Iterator[Attempt]:
    """The recipe's product at doubling sizes. A supplied decomposition serves up to its own `k`."""
    inner = pair.shape[1]
    first = component_count(1, inner)
    sizes = list(growing_sizes(first, max(first, inner // 2), 2))
    if pair.left.fit and pair.right.fit:
        least = min(pair.left.fit.k, pair.right.fit.k)
        sizes = [least, *(k for k in sizes if k > least)]
    for k in sizes:
        yield fixed_size_product(pair.without_fits(below=k if k > sizes[0] else 0), recipe, k, seed)
