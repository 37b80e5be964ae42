"""The two factors of one product, and the description of how it was computed."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchapprox import ops
from torchapprox.decompositions.arguments import check_factors
from torchapprox.decompositions.base import Truncation
from torchapprox.decompositions.decomposition import Decomposition
from torchapprox.decompositions.memo import Memo
from torchapprox.decompositions.scaling import Scaled, scaled, times_power_of_two

EXACT = "exact"
INT8 = "int8"


@dataclass(frozen=True)
class ProductInfo:
    """How a product was computed. For a batch, this describes the matrix with the largest estimated error.

    Attributes:
        route: "first_order", "zeroth_order", "int8" (the residue product kept in int8), "sampling" or
            "exact".
        method: The decomposition, or a pair where the factors differ; "int8" or "exact" where none was used.
        k: The components kept of each factor (the larger count, where they differ).
        estimated_error: The sketched relative Frobenius error of the result. NaN if that is not finite.
    """

    route: str
    method: str | tuple[str, str]
    k: int
    estimated_error: float = float("nan")

    @classmethod
    def of_fits(cls, route: str, left: Truncation, right: Truncation) -> ProductInfo:
        method = left.method if left.method == right.method else (left.method, right.method)
        return cls(route, method, max(left.k, right.k))


Attempt = tuple[Tensor, ProductInfo]  # a product of the scaled factors, not yet checked


def check_operands(left: Tensor | Decomposition, right: Tensor | Decomposition) -> tuple[Tensor, Tensor]:
    """Both operands as tensors. Raises unless torch could multiply them."""
    a, b = (factor._source if isinstance(factor, Decomposition) else factor for factor in (left, right))
    check_factors(a, b)
    return a, b


class Operand:
    """A 2-D factor, with its decomposition if the caller supplied one."""

    def __init__(self, value: Tensor | Decomposition) -> None:
        self.fit: Truncation | None = None
        if isinstance(value, Decomposition):
            self.memo = value._memo
            self.source, self.fit, self.factor = value._source, value._fit, value._factor
        else:
            self.source, self.memo = value.detach(), Memo()

    @cached_property
    def factor(self) -> Scaled:
        return scaled(self.source)


class Pair:
    """The two factors of one product.

    `a` and `b` are the factors scaled by powers of two. Products are computed on those, and `restored` scales
    them back. The left factor may be a stack: `count` matrices, one above the other, whose errors are
    measured separately.
    """

    def __init__(self, left: Operand, right: Operand, count: int = 1) -> None:
        self.left, self.right, self.count = left, right, count
        self.memos = (left.memo, right.memo)
        self.a, self.b = left.factor.matrix, right.factor.matrix
        self.shape = (self.a.shape[0], self.a.shape[1], self.b.shape[1])
        self.dtype = left.source.dtype
        self.finite = left.factor.finite and right.factor.finite
        self.norms = left.factor.norm * right.factor.norm
        self.exponent = left.factor.exponent + right.factor.exponent

    def apart(self, stack: Tensor) -> Tensor:
        """Split a tensor that has the left factor's rows into a batch of `count` matrices."""
        return stack.unflatten(0, (self.count, -1))

    def part(self, chosen: np.ndarray) -> Pair:
        """The pair with only those matrices of the stack that the mask `chosen` selects."""
        matrices = self.apart(self.left.source)[torch.from_numpy(chosen).to(self.a.device)]
        return Pair(Operand(matrices.flatten(0, 1)), self.right, len(matrices))

    def without_fits(self, below: float) -> Pair:
        """The same pair, ignoring any supplied decomposition with fewer than `below` components."""
        left, right = copy.copy(self.left), copy.copy(self.right)
        for operand in (left, right):
            if operand.fit and operand.fit.k < below:
                operand.fit = None
        return Pair(left, right, self.count)

    def restored(self, product: Tensor) -> Tensor:
        """A product of the scaled factors, at the operands' own scale and dtype. Overwrites its argument."""
        return times_power_of_two(product, self.exponent).to(self.dtype)

    def rescaled(self, result: Tensor) -> Tensor:
        """Undo the scaling of `restored`. Its rounding stays, so that the check sees it."""
        return times_power_of_two(result.to(self.a.dtype, copy=bool(self.exponent)), -self.exponent)

    def unrounded(self) -> Tensor:
        """The exact product at the operands' own scale. On the CPU it is in at least single precision."""
        if not self.a.is_cpu:
            return self.left.source @ self.right.source
        # Many processors have no quick 16-bit product.
        a, b = (
            side.source.to(self.a.dtype) if side.factor.exponent else side.factor.matrix
            for side in (self.left, self.right)
        )
        return ops.exact_matmul(a, b)
