"""A product by named methods and with a given number of components."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchapprox.decompositions.base import Options, Truncation
from torchapprox.decompositions.choice import choose_truncation
from torchapprox.decompositions.memo import Memo
from torchapprox.decompositions.randomness import derive_seed, gaussian
from torchapprox.decompositions.registry import SAMPLING
from torchapprox.decompositions.sfft import SparseFourier
from torchapprox.ops.matrix.thin import thin_matmul
from torchapprox.products.first_order import first_order, zeroth_order
from torchapprox.products.int8 import with_int8_residue
from torchapprox.products.operands import INT8, Attempt, Pair, ProductInfo
from torchapprox.products.sampling import sampled_product
from torchapprox.products.sketch import PROBES, residue_image, sketched_norm


@dataclass(frozen=True)
class Recipe:
    """How to compute a product, apart from its size: each factor's method, and `matmul`'s other keywords."""

    methods: tuple[str, str]
    order: int = 1
    int8: bool = False
    refine: int = 0


def _fits(matrix: Tensor, memo: Memo, method: str, k: int, options: Options) -> Sequence[Truncation]:
    """The factor's fit, in a list. For "sfft" there may be two to choose from: by rows and by columns."""

    def make() -> Sequence[Truncation]:
        truncation = choose_truncation(method, matrix, k, options)
        if truncation is SparseFourier:
            return SparseFourier.orientations(matrix, k, options)
        return [truncation.fit(matrix, k, options)]

    return memo.keep("fit", (method, k, options), make)


def _fit_left(matrix: Tensor, memo: Memo, method: str, k: int, seed: int) -> Truncation:
    return _fits(matrix, memo, method, k, Options("left", seed))[0]


def _fit_right(
    matrix: Tensor, memo: Memo, method: str, k: int, seed: int, left: Truncation, order: int = 1
) -> Truncation:
    fits = _fits(matrix, memo, method, k, Options("right", seed))
    if len(fits) == 1:
        return fits[0]
    # Choose between rows and columns by the product's error: the smaller residue can give a much larger one.
    probes = gaussian(matrix.shape[1], PROBES, matrix, seed, "orientation")

    def error(right: Truncation) -> float:
        if order == 1:
            return sketched_norm(residue_image(left, right, probes))
        exact = thin_matmul(left.matrix, thin_matmul(matrix, probes))
        return sketched_norm(exact - left.left_product(right.left_product(probes)))

    return min(fits, key=error)


def fixed_size_product(pair: Pair, recipe: Recipe, k: int, seed: int) -> Attempt:
    """The product of the scaled factors. An operand that came decomposed is used as it is."""
    if SAMPLING in recipe.methods:
        return sampled_product(pair.a, pair.b, k, seed), ProductInfo(SAMPLING, SAMPLING, k)
    left = pair.left.fit or _fit_left(pair.a, pair.left.memo, recipe.methods[0], k, seed)
    right = pair.right.fit or _fit_right(
        pair.b, pair.right.memo, recipe.methods[1], k, seed, left, recipe.order
    )
    if recipe.order == 0:
        return zeroth_order(left, right), ProductInfo.of_fits("zeroth_order", left, right)

    info = ProductInfo.of_fits(INT8 if recipe.int8 else "first_order", left, right)
    total = None
    for _ in range(recipe.refine):
        term = first_order(left, right)
        total = term if total is None else total.add_(term)
        seed = derive_seed(seed, "refinement")  # the old random vectors would find nothing in the residue
        left = _fit_left(left.residue(), Memo(), recipe.methods[0], k, seed)
        right = _fit_right(right.residue(), Memo(), recipe.methods[1], k, seed, left)
    memos = None if recipe.refine else pair.memos
    term = with_int8_residue(left, right, seed, memos) if recipe.int8 else first_order(left, right)
    return term if total is None else total.add_(term), info
