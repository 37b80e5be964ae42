"""The two factors of one product, and the description of how it was computed."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchapprox import ops
from torchapprox.decompositions.arguments import check_tensor
from torchapprox.decompositions.base import Truncation
from torchapprox.decompositions.decomposition import Decomposition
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


def check_operands(left: Tensor | Decomposition, right: Tensor | Decomposition) -> tuple[Tensor, Tensor]:
    """Both operands as tensors, which torch could multiply."""
    a, b = (factor._source if isinstance(factor, Decomposition) else factor for factor in (left, right))
    for name, operand in (("a", a), ("b", b)):
        check_tensor(name, operand)
        if operand.dim() == 0:
            raise ValueError(f"{name} must have at least one dimension")
    if a.dtype != b.dtype:
        raise TypeError(f"a and b must have one dtype, not {a.dtype} and {b.dtype}")
    if a.device != b.device:
        raise ValueError(f"a and b must be on one device, not {a.device} and {b.device}")
    shapes = f"a of shape {tuple(a.shape)} and b of shape {tuple(b.shape)} cannot be multiplied"
    if a.shape[-1] != b.shape[-min(2, b.dim())]:
        raise ValueError(f"{shapes}: their inner dimensions differ")
    if any(
        1 not in sizes and sizes[0] != sizes[1]
        for sizes in zip(a.shape[-3::-1], b.shape[-3::-1], strict=False)
    ):
        raise ValueError(f"{shapes}: their batch dimensions do not broadcast")
    return a, b


class Operand:
    """A 2-D factor, with its decomposition if the caller supplied one."""

    def __init__(self, value: Tensor | Decomposition) -> None:
        self.fit: Truncation | None = None
        if isinstance(value, Decomposition):
            self.source, self.fit, self.factor = value._source, value._fit, value._factor
        else:
            self.source = value.detach()

    @cached_property
    def factor(self) -> Scaled:
        return scaled(self.source)


class Pair:
    """Products are computed on the scaled factors `a` and `b`, then restored to the caller's units."""

    def __init__(self, left: Operand, right: Operand) -> None:
        self.left, self.right = left, right
        self.a, self.b = left.factor.matrix, right.factor.matrix
        self.shape = (self.a.shape[0], self.a.shape[1], self.b.shape[1])
        self.dtype = left.source.dtype
        self.finite = left.factor.finite and right.factor.finite
        self.norms = left.factor.norm * right.factor.norm
        self.exponent = left.factor.exponent + right.factor.exponent

    def restored(self, product: Tensor) -> Tensor:
        """A product of the scaled factors as the caller gets it. Overwrites its argument."""
        return times_power_of_two(product, self.exponent).to(self.dtype)

    def rescaled(self, result: Tensor) -> Tensor:
        """A result in the scaled factors' units, with whatever `restored` lost still lost."""
        return times_power_of_two(result.to(self.a.dtype, copy=bool(self.exponent)), -self.exponent)

    def exact(self) -> Tensor:
        a, b = self.left.source, self.right.source
        if a.device.type != "cpu" or self.a.dtype != torch.float32 or not (a.numel() and b.numel()):
            return a @ b
        # Many processors have no quick 16-bit product.
        return ops.exact_matmul(a.float(), b.float()).to(self.dtype)
