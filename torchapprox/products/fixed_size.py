"""A product by named methods and with a given number of components."""

from dataclasses import dataclass

from torch import Tensor

from torchapprox.decompositions.base import Options, Truncation
from torchapprox.decompositions.choice import choose_truncation
from torchapprox.decompositions.randomness import derive_seed, gaussian
from torchapprox.decompositions.registry import SAMPLING
from torchapprox.decompositions.sfft import SparseFourier
from torchapprox.ops.thin import thin_matmul
from torchapprox.products.first_order import first_order, with_int8_residue, zeroth_order
from torchapprox.products.operands import INT8, Pair, ProductInfo
from torchapprox.products.sampling import sampled_product
from torchapprox.products.sketch import PROBES, residue_image, sketched_norm


@dataclass(frozen=True)
class Recipe:
    """Everything about a product but its size."""

    methods: tuple[str, str]
    order: int = 1
    int8: bool = False
    refine: int = 0


def _fit_left(matrix: Tensor, method: str, k: int, seed: int) -> Truncation:
    options = Options("left", seed)
    return choose_truncation(method, matrix, k, options).fit(matrix, k, options)


def _fit_right(
    matrix: Tensor, method: str, k: int, seed: int, left: Truncation, order: int = 1
) -> Truncation:
    options = Options("right", seed)
    truncation = choose_truncation(method, matrix, k, options)
    if truncation is not SparseFourier:
        return truncation.fit(matrix, k, options)
    # The orientation with the smaller residue can have much the larger error, so the error is sketched.
    probes = gaussian(matrix.shape[1], PROBES, matrix, seed, "orientation")
    fits = SparseFourier.orientations(matrix, k, options)

    def error(right: Truncation) -> float:
        if order == 1:
            return sketched_norm(residue_image(left, right, probes)).estimate
        exact = thin_matmul(left.matrix, thin_matmul(matrix, probes))
        return sketched_norm(exact - left.left_product(right.left_product(probes))).estimate

    return min(fits, key=error)


def fixed_size_product(pair: Pair, recipe: Recipe, k: int, seed: int) -> tuple[Tensor, ProductInfo]:
    """The product of the scaled factors. An operand that came decomposed is used as it is."""
    if SAMPLING in recipe.methods:
        return sampled_product(pair.a, pair.b, k, seed), ProductInfo(SAMPLING, SAMPLING, k)
    left = pair.left.fit or _fit_left(pair.a, recipe.methods[0], k, seed)
    right = pair.right.fit or _fit_right(pair.b, recipe.methods[1], k, seed, left, recipe.order)
    method = left.method if left.method == right.method else (left.method, right.method)
    size = max(left.k, right.k)
    if recipe.order == 0:
        return zeroth_order(left, right), ProductInfo("zeroth_order", method, size)

    total = None
    for _ in range(recipe.refine):
        term = first_order(left, right)
        total = term if total is None else total.add_(term)
        seed = derive_seed(seed, "refinement")  # a residue is orthogonal to the sketch that left it
        left = _fit_left(left.residue(), recipe.methods[0], k, seed)
        right = _fit_right(right.residue(), recipe.methods[1], k, seed, left)
    term = with_int8_residue(left, right, seed) if recipe.int8 else first_order(left, right)
    info = ProductInfo(INT8 if recipe.int8 else "first_order", method, size)
    return term if total is None else total.add_(term), info
