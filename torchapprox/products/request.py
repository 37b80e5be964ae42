"""Turn `matmul`'s keywords into one checked request, and answer it for a pair of matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torchapprox.decompositions.arguments import check_choice, check_integer, check_positive
from torchapprox.decompositions.choice import AUTO
from torchapprox.decompositions.decomposition import Decomposition
from torchapprox.decompositions.registry import METHODS, SAMPLING, TRUNCATIONS
from torchapprox.products.fixed_size import Recipe, fixed_size_product
from torchapprox.products.operands import EXACT, Pair, ProductInfo
from torchapprox.products.sketch import Sketch
from torchapprox.products.tolerance import product_to_tolerance

DEFAULT_TOLERANCE = 0.01


def make_recipe(
    method: str | tuple[str, str] | None,
    order: int,
    residue: str | None,
    refine: int,
    parts: tuple[Decomposition | None, Decomposition | None],
) -> Recipe:
    """`parts` are the operands that came decomposed. Where no method is named, they lend theirs."""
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
    recipe: Recipe
    k: int | None
    tol: float | None
    allow_int8: bool
    measure: bool  # whether the caller wants the error of a fixed-size product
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

    def answer(self, pair: Pair) -> tuple[Tensor, ProductInfo]:
        if not pair.finite:
            # Only the exact product puts NaN and infinity in the right places.
            return pair.exact(), ProductInfo(EXACT, EXACT, 0)
        if not all(pair.shape):
            return pair.exact(), ProductInfo(EXACT, EXACT, 0, 0.0)
        if self.k is None:
            free = self.recipe == Recipe((AUTO, AUTO))
            return product_to_tolerance(
                pair, self.tolerance, None if free else self.recipe, self.allow_int8, self.seed
            )
        product, info = fixed_size_product(pair, self.recipe, self.k, self.seed)
        result = pair.restored(product)
        if self.measure:
            error = Sketch(pair.a, pair.b, self.seed).relative_error(pair.rescaled(result))
            info = replace(info, estimated_error=error.estimate)
        return result, info
