"""A product that meets a tolerance: the first result, of several routes, that the sketch passes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchapprox.decompositions.registry import component_count
from torchapprox.products.fixed_size import Recipe, fixed_size_product
from torchapprox.products.operands import EXACT, Pair, ProductInfo
from torchapprox.products.routes import Planner, growing_sizes
from torchapprox.products.sketch import Sketch, ratio

_SPOT = 32  # rows and columns on which ordinary rounding is measured


def product_to_tolerance(
    pair: Pair, tol: float, recipe: Recipe | None, allow_int8: bool, seed: int
) -> tuple[Tensor, ProductInfo]:
    """The result in the caller's units. With a recipe, only the size is chosen."""
    sketch = Sketch(pair.a, pair.b, seed)
    attempts: Iterable[tuple[Tensor, ProductInfo]] = ()
    if pair.norms and tol > torch.finfo(pair.dtype).eps / 4:
        planner = Planner(pair, sketch, tol, allow_int8, seed)
        if recipe is None:
            attempts = (route.run() for route in planner.routes())
        elif recipe == Recipe(("svd", "svd")) and not (pair.left.fit or pair.right.fit):
            attempts = (route.run() for route in planner.svd_routes())
        else:
            attempts = _growing_products(pair, recipe, seed)
    for product, info in attempts:
        result = pair.restored(product)
        error = sketch.relative_error(pair.rescaled(result), pair.norms)
        if error.bound <= tol:
            return result, replace(info, estimated_error=error.estimate)
        del product, result  # before the next attempt allocates its own
    result, estimate = _exact_product(pair, sketch, tol, seed)
    return result, ProductInfo(EXACT, EXACT, 0, estimate)


def _growing_products(pair: Pair, recipe: Recipe, seed: int) -> Iterator[tuple[Tensor, ProductInfo]]:
    inner = pair.shape[1]
    first = component_count(1, inner)
    last = first if pair.left.fit and pair.right.fit else max(first, inner // 2)
    return (fixed_size_product(pair, recipe, k, seed) for k in growing_sizes(first, last, 2))


def _exact_product(pair: Pair, sketch: Sketch, tol: float, seed: int) -> tuple[Tensor, float]:
    """The exact product and its error, redone in double precision if cancellation took it past `tol`."""
    result = pair.exact()
    error = sketch.relative_error(pair.rescaled(result), pair.norms)
    double = torch.promote_types(pair.dtype, torch.float64)
    if error.bound <= tol or pair.dtype == double or result.device.type == "mps":
        return result, error.estimate
    a, b = pair.left.source, pair.right.source
    sums = torch.finfo(pair.a.dtype).eps * max(32, pair.shape[1] ** 0.5)
    ordinary = max(sums, 2 * torch.finfo(pair.dtype).eps)
    if error.bound <= ordinary:
        # Nothing cancelled, but the sketch rounds as much as the product: check its heaviest entries instead.
        rows = sketch.outer.norm(dim=1).topk(min(_SPOT, len(a))).indices
        columns = result[rows].abs().amax(0).topk(min(_SPOT, b.shape[1])).indices
        spot = a[rows].to(double) @ b[:, columns].to(double)
        return result, ratio(float((result[rows][:, columns] - spot).norm()), float(spot.norm()))
    sketch = Sketch(a, b, seed, precise=True)
    error = sketch.relative_error(result)
    if error.bound > tol:
        result = (a.to(double) @ b.to(double)).to(pair.dtype)
        error = sketch.relative_error(result)
    return result, error.estimate
