"""`Decomposition.approximation`: the kept components, usable as a matrix without being formed as one."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchapprox.decompositions.arguments import check_factors
from torchapprox.decompositions.scaling import scaled, times_power_of_two
from torchapprox.ops.runtime.precision import without_autocast

if TYPE_CHECKING:
    from torchapprox.decompositions.decomposition import Decomposition

_PRODUCTS = (torch.matmul, Tensor.matmul, Tensor.__matmul__)


class Approximation:
    """The approximation Ã of a decomposed matrix, for use in `Ã @ x` and `x @ Ã`.

    Shapes broadcast as in `torch.matmul`, and gradients reach `x`.
    """

    def __init__(self, parts: Decomposition) -> None:
        self._parts = parts

    @property
    def shape(self) -> torch.Size:
        return self._parts._source.shape

    @property
    def dtype(self) -> torch.dtype:
        return self._parts._source.dtype

    @property
    def device(self) -> torch.device:
        return self._parts._source.device

    @property
    def mT(self) -> Approximation:
        return Approximation(self._parts.mT)

    def dense(self) -> Tensor:
        return self._parts.dense()

    def __matmul__(self, other: Tensor) -> Tensor:
        if not isinstance(other, Tensor):
            return NotImplemented
        check_factors(self._parts._source, other)
        if other.dim() == 1:
            return _multiply(self._parts, other, True)
        return _multiply(self._parts, other.mT, True).mT.contiguous()

    def __rmatmul__(self, other: Tensor) -> Tensor:
        if not isinstance(other, Tensor):
            return NotImplemented
        check_factors(other, self._parts._source)
        return _multiply(self._parts, other, False).contiguous()

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function not in _PRODUCTS or kwargs:
            return NotImplemented
        left, right = args
        return left.__matmul__(right) if isinstance(left, cls) else right.__rmatmul__(left)

    def __repr__(self) -> str:
        return f"{self._parts!r}.approximation"


@torch.compiler.disable
def _multiply(parts: Decomposition, vectors: Tensor, transposed: bool) -> Tensor:
    result: Tensor = _Product.apply(vectors, parts, transposed)
    return result


class _Product(torch.autograd.Function):
    """Multiplies each vector along the last axis by Ã, or by Ãᵀ if `transposed`."""

    @staticmethod
    def forward(vectors: Tensor, parts: Decomposition, transposed: bool) -> Tensor:
        shape = (*vectors.shape[:-1], parts._source.shape[0 if transposed else 1])
        if not vectors.numel() or parts._fit is None:
            return vectors.new_full(shape, math.nan if vectors.numel() else 0)
        with without_autocast(vectors):
            rows = scaled(vectors.reshape(-1, vectors.shape[-1]))
            if transposed:
                product = parts._fit.left_product(rows.matrix.T).T
            else:
                product = parts._fit.right_product(rows.matrix)
        product = times_power_of_two(product, rows.exponent + parts._factor.exponent)
        # Detached, so that callers may change it in place.
        return product.to(parts._source.dtype).reshape(shape).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.parts, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _multiply(ctx.parts, grad.conj(), not ctx.transposed).conj_physical(), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _multiply(ctx.parts, tangent, ctx.transposed)

    @staticmethod
    def vmap(
        _: Any, dims: Any, vectors: Tensor, parts: Decomposition, transposed: bool
    ) -> tuple[Tensor, int]:
        return _multiply(parts, vectors.movedim(dims[0], 0), transposed), 0
