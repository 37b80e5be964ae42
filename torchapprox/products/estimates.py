"""The paper's estimates of a first-order product's error. Each says what it assumes.

The error is the residue product ΔA·ΔB, and every norm is Frobenius unless it says otherwise. A function named
`…_error` returns a relative error. The others return the absolute size of ΔA·ΔB.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ParamSpec

import torch
from torch import Tensor

from torchapprox.decompositions.arguments import check_choice, check_integer, check_tensor
from torchapprox.decompositions.base import Options, Truncation
from torchapprox.decompositions.decomposition import Decomposition
from torchapprox.decompositions.range_finder import orthonormal, sample_range
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.decompositions.scaling import times_power_of_two
from torchapprox.decompositions.tiled import read_cycles
from torchapprox.decompositions.transforms import outside_transforms
from torchapprox.ops.matrix.chunks import frobenius_norm
from torchapprox.ops.matrix.strongest import power
from torchapprox.ops.matrix.thin import thin_matmul
from torchapprox.products.accurate import in_double, rounding_bound
from torchapprox.products.check import Check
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

# As n grows, ‖A·B‖ / (‖A‖·‖B‖) tends to the entries' mean² / mean square. With a mean of zero it is 1/√n.
_UNSIGNED = {"uniform": 0.75, "lognormal": 1 / math.e}
_SIGNED = ("normal", "rademacher", "student_t")


Arguments = ParamSpec("Arguments")


def _also_as_a_and_b(function: Callable[Arguments, float]) -> Callable[Arguments, float]:
    """Also accept `left` and `right` under their older keywords, `a` and `b`."""

    @functools.wraps(function)
    def renaming(*args: Arguments.args, **kwargs: Arguments.kwargs) -> float:
        for released, name in (("a", "left"), ("b", "right")):
            if released in kwargs and name not in kwargs:
                kwargs[name] = kwargs.pop(released)
        return function(*args, **kwargs)

    return renaming


def front_constant(entries: str, inner: int) -> float:
    """c in ‖A·B‖ ≈ c·‖A‖·‖B‖, for independent entries and a large inner dimension.

    `entries` is "uniform" (on [0, a]), "lognormal", "normal", "rademacher" or "student_t".
    """
    check_choice("entries", entries, [*_UNSIGNED, *_SIGNED])
    check_integer("inner", inner, least=1)
    return _UNSIGNED.get(entries, inner**-0.5)


@outside_transforms
@_also_as_a_and_b
def a_priori_error(
    left: Decomposition, right: Decomposition, entries: str = "normal", residues: str = "normal"
) -> float:
    """Theorem 3.6: the error from four norms, before any product is computed.

    Assumes that the factors are independent. `entries` and `residues` name the distributions of their entries
    and of their residues' entries, as in `front_constant`.
    """
    pair, *fits = _fits(left, right)
    inner = pair.shape[1]
    error = front_constant(residues, inner) * math.prod(fit.residue_norm() for fit in fits)
    return ratio(error, front_constant(entries, inner) * pair.norms)


@outside_transforms
@_also_as_a_and_b
def posterior_error(left: Decomposition, right: Decomposition, product: Tensor) -> float:
    """Corollary 3.7: ‖ΔA‖·‖ΔB‖ / (√n·‖product‖).

    Assumes independent, signed residues. It is several times too low where they are correlated, as in A·Aᵀ.
    """
    pair, *fits = _fits(left, right)
    error = math.prod(fit.residue_norm() for fit in fits) / pair.shape[1] ** 0.5
    _check_product(pair, product)
    return ratio(error, frobenius_norm(pair.rescaled(product.detach())))


@outside_transforms
@_also_as_a_and_b
def svd_bound(left: Decomposition, right: Decomposition, iterations: int | None = 12) -> float:
    """Theorem 3.8: ‖ΔA·ΔB‖² ≤ ‖ΔA‖₂·‖ΔB‖₂·‖ΔA‖·‖ΔB‖. It assumes nothing, and holds for any decomposition.

    Subspace iteration approaches the 2-norms from below. With `iterations=None` they come from full SVDs,
    which makes the bound rigorous and costs more than the exact product.
    """
    if iterations is not None:
        check_integer("iterations", iterations, least=1)
    pair, *fits = _fits(left, right)
    residues = (fit.residue() for fit in fits)
    return _restored(pair, math.prod((_two_norm(r, iterations) * frobenius_norm(r)) ** 0.5 for r in residues))


@outside_transforms
@_also_as_a_and_b
def circulant_bound(left: Decomposition, right: Decomposition) -> float:
    """A bound on ‖ΔA·ΔB‖ for square factors. It assumes nothing, and takes no SVD and no iteration.

    ‖ΔA·ΔB‖ is at most either residue's 2-norm times the other's norm. A 2-norm is at most √(‖·‖₁·‖·‖∞), of
    the residue or of its Fourier transform, in which each circulant component is one cycle.
    """
    pair, residues = _square_residues(left, right)
    norms, two_norms = [], []
    for residue in map(in_double, residues):
        transform = torch.fft.ifft(torch.fft.fft(residue, dim=0), dim=1)
        norms.append(frobenius_norm(residue))
        two_norms.append(min(norms[-1], _two_norm_bound(residue), _two_norm_bound(transform)))
    # Residues of rank one reach the bound exactly, so it is widened by their rounding error.
    rounding = 1 + rounding_bound(pair.shape[1], pair.a.dtype)
    return _restored(pair, rounding * min(two_norms[0] * norms[1], norms[0] * two_norms[1]))


@outside_transforms
@_also_as_a_and_b
def circulant_estimate(left: Decomposition, right: Decomposition, form: str = "modes") -> float:
    """Theorem 3.13 (`form="modes"`), or a line of Corollary 3.14 (`"two_norm"`, `"one_norm"`).

    For square factors. The paper gives all three as bounds. They assume that components of the residue
    product do not add up coherently, and are exceeded several times over where they do, as in A·Aᵀ.
    """
    check_choice("form", form, ["modes", "two_norm", "one_norm"])
    pair, residues = _square_residues(left, right)
    estimate = 1.0
    for residue in residues:
        if form == "modes":
            peak = float(power(torch.fft.fft(residue, dim=0, norm="ortho")).sum(1).max()) ** 0.5
        elif form == "two_norm":
            peak = _two_norm(_cycles(residue), iterations=12)
        else:
            peak = _two_norm_bound(_cycles(residue))
        estimate *= (peak * frobenius_norm(residue)) ** 0.5
    return _restored(pair, estimate)


@outside_transforms
@_also_as_a_and_b
def sketched_residue_error(
    left: Decomposition, right: Decomposition, probes: int = PROBES, seed: int = 0
) -> float:
    """‖ΔA·(ΔB·G)‖ / ‖A·(B·G)‖ for `probes` Gaussian vectors, before the product is taken.

    Assumes nothing about the factors. Each norm has a relative spread of at most 1/√(2·probes).
    """
    pair, *fits = _fits(left, right)
    sketch = _sketch(pair, probes, seed)
    return ratio(sketched_norm(residue_image(fits[0], fits[1], sketch.probes)), sketch.product_norm)


@outside_transforms
def sketched_error(
    a: Tensor | Decomposition, b: Tensor | Decomposition, product: Tensor, probes: int = PROBES, seed: int = 0
) -> float:
    """‖A·(B·G) − product·G‖ over the product's norm, however the product was computed, its rounding included.

    Assumes nothing about the factors. Its relative spread is at most 1/√(2·probes).
    """
    pair = _pair(a, b)
    _check_product(pair, product)
    check_integer("probes", probes, least=1)
    return float(Check(pair, seed, probes).errors(product.detach(), None).estimates[0])


@outside_transforms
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
    # Many probes, because few would give a poor norm for a product that is close to rank one.
    size = _sketch(pair, 8 * PROBES, seed).product_norm
    return (left * right).sqrt() * ratio(pair.norms / pair.shape[1] ** 0.5, size)


def _pair(a: Tensor | Decomposition, b: Tensor | Decomposition, names: Sequence[str] = "ab") -> Pair:
    check_operands(a, b)
    pair_of = Operand(a), Operand(b)
    for name, operand in zip(names, pair_of, strict=True):
        if operand.source.dim() != 2 or not operand.source.numel():
            raise ValueError(
                f"{name} must be a matrix with entries, not of shape {tuple(operand.source.shape)}"
            )
        if not operand.factor.finite:
            raise ValueError(f"{name} holds NaN or infinity")
    return Pair(*pair_of)


def _fits(left: Decomposition, right: Decomposition) -> tuple[Pair, Truncation, Truncation]:
    pair = _pair(left, right, ("left", "right"))
    if pair.left.fit is None or pair.right.fit is None:
        raise TypeError(f"{'right' if pair.left.fit else 'left'} must be a result of decompose, not a tensor")
    return pair, pair.left.fit, pair.right.fit


def _square_residues(left: Decomposition, right: Decomposition) -> tuple[Pair, list[Tensor]]:
    pair, *fits = _fits(left, right)
    if len(set(pair.shape)) != 1:
        raise ValueError(
            f"both factors must be square, not of shapes {tuple(left.shape)} and {tuple(right.shape)}"
        )
    return pair, [fit.residue() for fit in fits]


def _sketch(pair: Pair, probes: int, seed: int) -> Sketch:
    check_integer("probes", probes, least=1)
    return Sketch(pair, seed, probes)


def _check_product(pair: Pair, product: Tensor) -> None:
    check_tensor("product", product)
    if product.shape != pair.shape[::2]:
        raise ValueError(f"product must have the shape {pair.shape[::2]}, not {tuple(product.shape)}")


def _restored(pair: Pair, norm: float) -> float:
    return float(times_power_of_two(torch.tensor(norm, dtype=torch.float64, device="cpu"), pair.exponent))


def _cycles(square: Tensor) -> Tensor:
    """The square's cycles, each read column by column as in the paper."""
    return read_cycles(square.T, torch.arange(len(square), device=square.device))


def _two_norm(matrix: Tensor, iterations: int | None) -> float:
    if iterations is not None:
        basis = orthonormal(sample_range(matrix, min(8, *matrix.shape), 0, "two-norm", iterations))
        matrix = thin_matmul(basis.mH, matrix)
    return float(torch.linalg.matrix_norm(matrix, ord=2))


def _two_norm_bound(matrix: Tensor) -> float:
    """√(‖·‖₁·‖·‖∞)"""
    sizes = matrix.abs()
    return float(sizes.sum(0).max() * sizes.sum(1).max()) ** 0.5
