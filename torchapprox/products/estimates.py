"""The paper's ways to tell the error of a first-order product, each with what it assumes.

The error is the residue product ΔA·ΔB, and every norm is Frobenius unless it says otherwise. A function named
`…_error` returns a relative error. The others return the absolute size of ΔA·ΔB.
"""

import math

import torch
from torch import Tensor

from torchapprox.decompositions.arguments import check_choice, check_integer, check_tensor
from torchapprox.decompositions.base import Options, Truncation
from torchapprox.decompositions.decomposition import Decomposition
from torchapprox.decompositions.randomness import gaussian
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.decompositions.scaling import times_power_of_two
from torchapprox.decompositions.svd import orthonormal
from torchapprox.decompositions.tiled import read_cycles
from torchapprox.ops.blocks import frobenius_norm
from torchapprox.ops.strongest import power
from torchapprox.ops.thin import thin_matmul
from torchapprox.products.operands import Operand, Pair, check_operands
from torchapprox.products.sketch import PROBES, Sketch, ratio, residue_image, sketched_norm

__all__ = [
    "a_priori_error",
    "circulant_bound",
    "circulant_estimate",
    "error_curve",
    "front_constant",
    "posterior_error",
    "sketched_error",
    "sketched_residue_error",
    "svd_bound",
]

# mean² / mean square: what is left of ‖A·B‖ / (‖A‖·‖B‖) as n grows. Zero-mean entries leave only 1/√n.
_UNSIGNED = {"uniform": 0.75, "lognormal": 1 / math.e}
_SIGNED = ("normal", "rademacher", "student_t")


def front_constant(entries: str, inner: int) -> float:
    """c in ‖A·B‖ ≈ c·‖A‖·‖B‖, for independent entries and a large inner dimension.

    `entries` is "uniform" (on [0, a]), "lognormal", "normal", "rademacher" or "student_t".
    """
    check_choice("entries", entries, [*_UNSIGNED, *_SIGNED])
    check_integer("inner", inner, least=1)
    return _UNSIGNED.get(entries, inner**-0.5)


def a_priori_error(
    a: Decomposition, b: Decomposition, entries: str = "normal", residues: str = "normal"
) -> float:
    """Theorem 3.6, from four norms and before any product is taken.

    Assumes that the factors are independent, and that their entries and their residues' follow the named
    laws.
    """
    pair, left, right = _fits(a, b)
    inner = pair.shape[1]
    error = front_constant(residues, inner) * left.residue_norm() * right.residue_norm()
    return ratio(error, front_constant(entries, inner) * pair.norms)


def posterior_error(a: Decomposition, b: Decomposition, product: Tensor) -> float:
    """Corollary 3.7: ‖ΔA‖·‖ΔB‖ / (√n·‖product‖).

    Assumes independent, signed residues. It is several times too low where they are correlated, as in A·Aᵀ.
    """
    pair, left, right = _fits(a, b)
    error = left.residue_norm() * right.residue_norm() / pair.shape[1] ** 0.5
    return ratio(error, frobenius_norm(_rescaled(pair, product)))


def svd_bound(a: Decomposition, b: Decomposition, iterations: int | None = 12) -> float:
    """Theorem 3.8: ‖ΔA·ΔB‖² ≤ ‖ΔA‖₂·‖ΔB‖₂·‖ΔA‖·‖ΔB‖. It assumes nothing, and holds for any decomposition.

    Subspace iteration approaches the 2-norms from below. With `iterations=None` they come from full SVDs,
    which makes the bound rigorous and costs more than the exact product.
    """
    if iterations is not None:
        check_integer("iterations", iterations, least=1)
    pair, *fits = _fits(a, b)
    residues = (fit.residue() for fit in fits)
    return _restored(pair, math.prod((_two_norm(r, iterations) * frobenius_norm(r)) ** 0.5 for r in residues))


def circulant_bound(a: Decomposition, b: Decomposition) -> float:
    """Corollary 3.14, second line: Theorem 3.8 with √(‖·‖₁·‖·‖∞) of each residue's cycles for its 2-norm.

    For square factors. It held, loosely, on every matrix tried, but its proof rests on `circulant_estimate`.
    """
    pair, residues = _square_residues(a, b)
    bound = 1.0
    for residue in residues:
        sizes = _cycles(residue).abs()
        bound *= float(sizes.sum(0).max() * sizes.sum(1).max()) ** 0.25 * frobenius_norm(residue) ** 0.5
    return _restored(pair, bound)


def circulant_estimate(a: Decomposition, b: Decomposition, form: str = "modes") -> float:
    """Theorem 3.13 (`form="modes"`), or Corollary 3.14's first line (`"two_norm"`), for square factors.

    The paper gives both as bounds. They assume that components of the residue product do not add up
    coherently, and are exceeded several times over where they do, as in A·Aᵀ.
    """
    check_choice("form", form, ["modes", "two_norm"])
    pair, residues = _square_residues(a, b)
    estimate = 1.0
    for residue in residues:
        if form == "modes":
            peak = float(power(torch.fft.fft(residue, dim=0, norm="ortho")).sum(1).max()) ** 0.5
        else:
            peak = _two_norm(_cycles(residue), iterations=12)
        estimate *= (peak * frobenius_norm(residue)) ** 0.5
    return _restored(pair, estimate)


def sketched_residue_error(a: Decomposition, b: Decomposition, probes: int = PROBES, seed: int = 0) -> float:
    """‖ΔA·(ΔB·G)‖ / ‖A·(B·G)‖ for `probes` Gaussian vectors, before the product is taken.

    Assumes nothing about the factors. Each norm has a relative spread of at most 1/√(2·probes).
    """
    pair, left, right = _fits(a, b)
    sketch = _sketch(pair, probes, seed)
    return ratio(sketched_norm(residue_image(left, right, sketch.probes)).estimate, sketch.product_norm)


def sketched_error(
    a: Tensor | Decomposition, b: Tensor | Decomposition, product: Tensor, probes: int = PROBES, seed: int = 0
) -> float:
    """‖A·(B·G) − product·G‖ over the product's norm, however the product was computed, its rounding included.

    Assumes nothing about the factors. Its relative spread is at most 1/√(2·probes).
    """
    pair = _pair(a, b)
    return _sketch(pair, probes, seed).relative_error(_rescaled(pair, product)).estimate


def error_curve(a: Tensor, b: Tensor, method: str | tuple[str, str], limit: int, seed: int = 0) -> Tensor:
    """The first-order error for k = 0 … limit components, from one spectrum of each factor.

    It is Corollary 3.7 with a sketch for ‖A·B‖, so it assumes independent residues too.
    """
    methods = (method, method) if isinstance(method, str) else method
    for name in methods:
        check_choice("method", name, TRUNCATIONS)
    check_integer("limit", limit, least=1)
    pair = _pair(a, b)
    left = TRUNCATIONS[methods[0]].residue_shares(pair.a, limit, Options("left", seed))
    right = TRUNCATIONS[methods[1]].residue_shares(pair.b, limit, Options("right", seed))
    # The norm of a product close to rank one takes many probes.
    size = _sketch(pair, 8 * PROBES, seed).product_norm
    return (left * right).sqrt() * ratio(pair.norms / pair.shape[1] ** 0.5, size)


def _pair(a: Tensor | Decomposition, b: Tensor | Decomposition) -> Pair:
    check_operands(a, b)
    pair_of = Operand(a), Operand(b)
    for name, operand in zip("ab", pair_of, strict=True):
        if operand.source.dim() != 2 or not operand.source.numel():
            raise ValueError(
                f"{name} must be a matrix with entries, not of shape {tuple(operand.source.shape)}"
            )
        if not operand.factor.finite:
            raise ValueError(f"{name} holds NaN or infinity")
    return Pair(*pair_of)


def _fits(a: Decomposition, b: Decomposition) -> tuple[Pair, Truncation, Truncation]:
    pair = _pair(a, b)
    if pair.left.fit is None or pair.right.fit is None:
        raise TypeError(f"{'b' if pair.left.fit else 'a'} must be a result of decompose, not a tensor")
    return pair, pair.left.fit, pair.right.fit


def _square_residues(a: Decomposition, b: Decomposition) -> tuple[Pair, list[Tensor]]:
    pair, *fits = _fits(a, b)
    if len(set(pair.shape)) != 1:
        raise ValueError(f"a and b must be square, not of shapes {tuple(a.shape)} and {tuple(b.shape)}")
    return pair, [fit.residue() for fit in fits]


def _sketch(pair: Pair, probes: int, seed: int) -> Sketch:
    check_integer("probes", probes, least=1)
    return Sketch(pair.a, pair.b, seed, probes)


def _rescaled(pair: Pair, product: Tensor) -> Tensor:
    check_tensor("product", product)
    if product.shape != pair.shape[::2]:
        raise ValueError(f"product must have the shape {pair.shape[::2]}, not {tuple(product.shape)}")
    return pair.rescaled(product.detach())


def _restored(pair: Pair, norm: float) -> float:
    return float(times_power_of_two(torch.tensor(norm, dtype=torch.float64, device="cpu"), pair.exponent))


def _cycles(square: Tensor) -> Tensor:
    """The paper reads a cycle column by column."""
    return read_cycles(square.T, torch.arange(len(square), device=square.device))


def _two_norm(matrix: Tensor, iterations: int | None) -> float:
    if iterations is not None:
        basis = gaussian(matrix.shape[1], 8, matrix, 0, "two-norm")
        for _ in range(iterations):
            basis = orthonormal(thin_matmul(matrix.mH, orthonormal(thin_matmul(matrix, basis))))
        matrix = thin_matmul(matrix, basis)
    return float(torch.linalg.matrix_norm(matrix, ord=2))
