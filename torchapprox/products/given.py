"""The routes that use a decomposition that the caller supplied, with no further fit."""

from functools import cache

from torch import Tensor

from torchapprox.decompositions.base import Truncation
from torchapprox.ops.matrix.thin import thin_matmul
from torchapprox.products.costs import Costs, Route
from torchapprox.products.first_order import first_order
from torchapprox.products.operands import Attempt, ProductInfo
from torchapprox.products.sketch import Sketch, ratio, sketched_norm

_BENEFIT_OF_DOUBT = 2  # a route is dropped without a sketch if a guess from norms is this many times tol


def given_routes(sketch: Sketch, costs: Costs, tol: float) -> list[Route]:
    """Ã·B, A·B̃ and the first-order product, cheapest first. Each sketches its error before it runs."""
    pair = sketch.pair

    def left_residue(fit: Truncation) -> Tensor:
        """ΔA·B·G"""
        return sketch.outer - fit.left_product(sketch.inner)

    def right_residue(fit: Truncation) -> Tensor:
        """ΔB·G"""
        return pair.right.memo.keep(
            "residue sketch", sketch.key, lambda: sketch.inner - fit.left_product(sketch.probes)
        )

    left_image = cache(left_residue)

    def error(left: Truncation | None, right: Truncation | None) -> float:
        if right is None:
            assert left is not None
            return sketch.forecast(left_image(left))
        rest = right_residue(right)
        guess = sketch.independent_error * _share(rest, sketch.inner)
        guess *= _share(left_image(left), sketch.outer) if left else 1
        if guess > _BENEFIT_OF_DOUBT * tol:
            return guess
        image = thin_matmul(pair.a, rest)
        return sketch.forecast(image - left.left_product(rest) if left else image)

    def route(left: Truncation | None, right: Truncation | None) -> Route:
        fits = [fit for fit in (left, right) if fit]

        def run() -> Attempt | None:
            if not error(left, right) <= tol:
                return None
            if left and right:
                product = first_order(left, right)
            else:
                product = left.left_product(pair.b) if left else fits[0].right_product(pair.a)
            return product, ProductInfo.of_fits("first_order", fits[0], fits[-1])

        return Route(costs.given(left, right), run)

    choices = dict.fromkeys([(pair.left.fit, None), (None, pair.right.fit), (pair.left.fit, pair.right.fit)])
    return sorted((route(*fits) for fits in choices if any(fits)), key=lambda route: route.cost)


def _share(part: Tensor, whole: Tensor) -> float:
    return ratio(sketched_norm(part), sketched_norm(whole))
