"""`decompose`, and the `Decomposition` that it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchapprox.decompositions.approximation import Approximation
from torchapprox.decompositions.arguments import check_choice, check_integer, check_tensor, resolve_size
from torchapprox.decompositions.base import Along, Options, Side, Truncation
from torchapprox.decompositions.choice import AUTO, choose_truncation
from torchapprox.decompositions.memo import Memo
from torchapprox.decompositions.registry import SAMPLING, TRUNCATIONS, component_count
from torchapprox.decompositions.scaling import Scaled, scaled, times_power_of_two
from torchapprox.decompositions.transforms import outside_transforms
from torchapprox.ops.runtime.precision import without_autocast

_FORMAT = 1


class Decomposition:
    """A matrix split into `k` cheap components and a residue. `decompose` makes it, and `matmul` takes it.

    It holds its own copy of the matrix, detached from autograd, and caches what `matmul` prepares from it.
    """

    def __init__(self, source: Tensor, factor: Scaled, fit: Truncation | None, method: str, k: int) -> None:
        self._source = source
        self._factor = factor
        self._fit = fit  # of the scaled factor; None if that is empty or not finite
        self._memo = Memo()
        self.method = method
        self.k = k

    @property
    def shape(self) -> torch.Size:
        return self._source.shape

    @property
    def dtype(self) -> torch.dtype:
        return self._source.dtype

    @property
    def device(self) -> torch.device:
        return self._source.device

    @property
    def approximation(self) -> Approximation:
        """The kept components alone, for `@` on either side."""
        return Approximation(self)

    @property
    def components(self) -> dict[str, Tensor]:
        """A copy of the kept components, in at least single precision.

        There are none if the matrix is empty, or holds NaN or infinity.
        """
        return self._components_times(self._factor.exponent)

    @property
    @outside_transforms
    def mT(self) -> Decomposition:
        """The same decomposition of the transposed matrix."""

        def transposed() -> Decomposition:
            factor = self._factor._replace(matrix=self._factor.matrix.T)
            return Decomposition(
                self._source.T, factor, self._fit and self._fit.transposed(), self.method, self.k
            )

        return self._memo.keep("transposed", None, transposed)

    @outside_transforms
    def to(self, *args: Any, **kwargs: Any) -> Decomposition:
        """The same components in another dtype or on another device. The arguments are `Tensor.to`'s."""
        target = self._source[:0].to(*args, **kwargs)
        check_tensor("a decomposition", target)
        if target.is_complex() != self.dtype.is_complex or target.is_meta:
            raise TypeError(
                f"a decomposition of {self.dtype} on {self.device} cannot become one of {target.dtype} on "
                f"{target.device}: convert the matrix, and decompose that"
            )
        source = self._source.to(*args, **kwargs)
        if source is self._source:
            return self
        factor = scaled(source)
        components = self._components_times(self._factor.exponent - factor.exponent, factor.matrix.dtype)
        fit = self._fit and _assembled(factor, self.method, self.k, self._side, components)
        return Decomposition(source, factor, fit, self.method, self.k)

    def dense(self) -> Tensor:
        """The sum of the kept components."""
        return self._as_source(lambda fit: fit.dense())

    def residue(self) -> Tensor:
        """The matrix minus the kept components."""
        return self._as_source(lambda fit: fit.residue())

    @outside_transforms
    def residue_norm(self) -> float:
        """The residue's Frobenius norm."""
        if self._fit is None:
            return self._factor.norm
        norm = torch.tensor(self._fit.residue_norm(), dtype=torch.float64, device="cpu")
        return float(times_power_of_two(norm, self._factor.exponent))

    @outside_transforms
    def _as_source(self, form: Callable[[Truncation], Tensor]) -> Tensor:
        if self._fit is None:
            return torch.full_like(self._source, math.nan)
        with without_autocast(self._source):
            return times_power_of_two(form(self._fit), self._factor.exponent).to(self.dtype)

    @property
    def _side(self) -> Side:
        # Only "sfft" depends on the side, since it transforms the inner dimension.
        return "left" if getattr(self._fit, "side", None) == "left" else "right"

    @outside_transforms
    def _components_times(self, exponent: int, least: torch.dtype = torch.float32) -> dict[str, Tensor]:
        if self._fit is None:
            return {}
        copies = {name: tensor.resolve_conj().clone() for name, tensor in self._fit.components().items()}
        for name in self._fit.linear_names:
            wide = copies[name].to(torch.promote_types(copies[name].dtype, least))
            copies[name] = times_power_of_two(wide, exponent)
        return copies

    def __getstate__(self) -> dict[str, Any]:
        """Tensors and plain values only, which `torch.load` accepts by default."""
        settings = {"format": _FORMAT, "method": self.method, "k": self.k, "side": self._side}
        return {**settings, "matrix": self._source, "components": self._components_times(0)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._memo = Memo()
        if isinstance(state.get("_factor"), Scaled):  # before format 1, every attribute was pickled
            vars(self).update(state)
            return
        if state.get("format") != _FORMAT:
            raise ValueError(
                f"this version of torchapprox cannot read a decomposition of format {state.get('format')}"
            )
        source, self.method, self.k, side = (state[name] for name in ("matrix", "method", "k", "side"))
        _check_matrix(source, self.method, side)
        check_integer("k", self.k, least=1)
        self._source = source.detach()
        self._factor = scaled(self._source)
        self._fit = _assembled(self._factor, self.method, self.k, side, state["components"])

    def __repr__(self) -> str:
        return f"Decomposition({self.method!r}, k={self.k}, shape={tuple(self.shape)}, dtype={self.dtype})"


torch.serialization.add_safe_globals([Approximation, Decomposition])


def _assembled(
    factor: Scaled, method: str, k: int, side: Side, components: dict[str, Tensor]
) -> Truncation | None:
    if not factor.finite or not factor.matrix.numel():
        return None
    check_choice("method", method, TRUNCATIONS)
    with without_autocast(factor.matrix):
        return TRUNCATIONS[method].from_components(factor.matrix, k, side, components)


def _check_matrix(matrix: Tensor, method: str, side: Side) -> None:
    check_tensor("matrix", matrix)
    if matrix.dim() != 2:
        raise ValueError(f"matrix must have two dimensions, not the shape {tuple(matrix.shape)}")
    if method == SAMPLING:
        raise ValueError("method 'sampling' draws on both factors at once, so only matmul takes it")
    check_choice("method", method, [*TRUNCATIONS, AUTO])
    check_choice("side", side, ["left", "right"])


@torch.compiler.disable
@outside_transforms
def decompose(
    matrix: Tensor,
    method: str = "svd",
    *,
    k: int | None = None,
    s: float | None = None,
    side: Side = "right",
    along: Along | None = None,
    oversampling: int = 0,
    power_iterations: int = 0,
    seed: int = 0,
) -> Decomposition:
    """Keep the strongest components of a matrix, for reuse as either operand of `matmul`.

    Args:
        matrix: A 2-D floating-point or complex tensor.
        method: "svd", "circulant", "sfft", "cycle", "fourier", or "auto" for the one that leaves least
            residue.
        k: The number of components, capped at as many as there are.
        s: Sets k = ⌈s·log2 n⌉, for the inner dimension n. The default is s = 1.
        side: Which operand of a product it will be, "left" or "right". This fixes the inner dimension, which
            "sfft" transforms. The result works on the other side too.
        along: "rows" or "columns". For "sfft", which of them keep `k` entries each; for "fourier", which of
            them are Fourier transformed.
        oversampling: For "svd", extra directions to sketch and then discard.
        power_iterations: For "svd", extra rounds that sharpen the basis, at two passes over the matrix each.
        seed: Seeds the sketches. torch's global generator is not used.
    """
    _check_matrix(matrix, method, side)
    check_choice("along", along, ["rows", "columns", None])
    check_integer("oversampling", oversampling, least=0)
    check_integer("power_iterations", power_iterations, least=0)
    check_integer("seed", seed)
    options = Options(side, int(seed), along, int(oversampling), int(power_iterations))
    for name in ("along", "oversampling", "power_iterations"):
        if getattr(options, name) and method != AUTO and name not in TRUNCATIONS[method].option_names:
            raise ValueError(f"{name} does not apply to method {method!r}")
    inner = matrix.shape[1 if side == "left" else 0]
    k = resolve_size(k, s, inner) or component_count(1, inner)

    source = matrix.detach().clone()
    with without_autocast(source):
        factor = scaled(source)
        if not factor.finite or not source.numel():
            return Decomposition(source, factor, None, method, k)
        fit = choose_truncation(method, factor.matrix, k, options).fit(factor.matrix, k, options)
    return Decomposition(source, factor, fit, fit.method, fit.k)
