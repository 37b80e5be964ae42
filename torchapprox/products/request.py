"""Turn `matmul`'s keywords into one validated request, and compute it for a pair of matrices."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torchapprox.decompositions.arguments import check_choice, check_integer, check_positive
from torchapprox.decompositions.choice import AUTO
from torchapprox.decompositions.decomposition import Decomposition
from torchapprox.decompositions.registry import METHODS, SAMPLING, TRUNCATIONS
from torchapprox.products.check import Check
from torchapprox.products.fixed_size import Recipe, fixed_size_product
from torchapprox.products.operands import Pair
from torchapprox.products.outcome import ProductOutcome
from torchapprox.products.tolerance import product_to_tolerance

DEFAULT_TOLERANCE = 0.01
FREE = Recipe((AUTO, AUTO))  # the recipe that leaves every choice open


def make_recipe(
    method: str | tuple[str, str] | None,
    order: int,
    residue: str | None,
    refine: int,
    parts: tuple[Decomposition | None, Decomposition | None],
) -> Recipe:
    """Validate the keywords. `parts` are the decomposed operands, whose method is used if none is named."""
    check_choice("order", order, [0, 1])
    check_choice("residue", residue, ["drop", "int8", None])
    check_integer("refine", refine, least=0)
    if isinstance(method, tuple | list):
        if len(method) != 2:
            raise ValueError(f"method must be one name or a pair of names, not {method!r}")
        for name, given in zip(method, parts, strict=True):
            check_choice("each method of a pair", name, [*TRUNCATIONS, AUTO])
            if given and name not in (given.method, AUTO):
                raise ValueError(
                    f"method names {name!r} for an operand that is decomposed by {given.method!r}"
                )
        left, right = method
    else:
        if method is not None:
            check_choice("method", method, [*METHODS, AUTO])
        other = method or next((given.method for given in parts if given), AUTO)
        left, right = (given.method if given else other for given in parts)
        if method == SAMPLING and any(parts):
            raise ValueError("method 'sampling' takes tensors, not decompositions")
    if (residue == "int8" or refine) and (order == 0 or method == SAMPLING):
        name = "refine" if refine else "residue='int8'"
        raise ValueError(f"{name} completes a first-order product: it needs a decomposition and order=1")
    return Recipe((left, right), order, residue == "int8", refine)


@dataclass(frozen=True)
class Request:
    """What the caller asked of `matmul`: a recipe, and either a size `k` or a tolerance."""

    recipe: Recipe
    k: int | None
    tol: float | None
    allow_int8: bool
    measure: bool  # whether the caller wants the error's estimate
    seed: int

    def __post_init__(self) -> None:
        check_integer("seed", self.seed)
        if self.tol is not None:
            check_positive("tol", self.tol)
            if self.k is not None:
                raise ValueError("give tol or a size (k or s), not both: tol chooses the size")

    @property
    def tolerance(self) -> float:
        return DEFAULT_TOLERANCE if self.tol is None else float(self.tol)

    @property
    def is_free(self) -> bool:
        """Whether the caller left both the size and the route for us to choose."""
        return self.k is None and self.recipe == FREE

    def transposed(self) -> Request:
        """The same request for the product Bᵀ·Aᵀ."""
        return replace(self, recipe=replace(self.recipe, methods=self.recipe.methods[::-1]))

    def answer(self, pair: Pair) -> ProductOutcome:
        """Compute the product. The factors must not be empty."""
        if not pair.finite:
            return self._with_broken_factors(pair)
        if self.k is None:
            recipe = None if self.is_free else self.recipe
            return product_to_tolerance(
                pair, self.tolerance, recipe, self.allow_int8, self.seed, self.measure
            )
        product, info = fixed_size_product(pair, self.recipe, self.k, self.seed)
        result = pair.restored(product)
        estimates = (
            Check(pair, self.seed).errors(result, None).estimates if self.measure else np.full(1, math.nan)
        )
        return ProductOutcome.of(result, info, estimates)

    def _with_broken_factors(self, pair: Pair) -> ProductOutcome:
        """The product of factors that hold NaN or infinity.

        Only the exact product puts those in the right places. The finite matrices of a stack are computed as
        usual.
        """
        outcome = ProductOutcome.exact(pair.unrounded().to(pair.dtype), np.full(pair.count, math.nan))
        finite = pair.apart(pair.left.source).isfinite().all((1, 2)).cpu().numpy()
        if pair.right.factor.finite and finite.any():
            return outcome.amended(finite, self.answer(pair.part(finite)))
        return outcome
