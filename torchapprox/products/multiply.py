"""`matmul`: torch's rules for shapes and gradients around one approximate product of two matrices."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, overload

import torch
from torch import Tensor

from torchapprox.decompositions.arguments import resolve_size
from torchapprox.decompositions.decomposition import Decomposition
from torchapprox.ops.precision import without_autocast
from torchapprox.products.operands import EXACT, Operand, Pair, ProductInfo, check_operands
from torchapprox.products.request import Request, make_recipe

Factor = Tensor | Decomposition
Method = str | tuple[str, str] | None


@overload
def matmul(a: Factor, b: Factor, *, return_info: Literal[False] = False, **settings: Any) -> Tensor: ...
@overload
def matmul(
    a: Factor, b: Factor, *, return_info: Literal[True], **settings: Any
) -> tuple[Tensor, ProductInfo]: ...


@torch.compiler.disable
def matmul(
    a: Factor,
    b: Factor,
    *,
    tol: float | None = None,
    method: Method = None,
    k: int | None = None,
    s: float | None = None,
    order: int = 1,
    residue: str | None = None,
    refine: int = 0,
    seed: int = 0,
    return_info: bool = False,
) -> Tensor | tuple[Tensor, ProductInfo]:
    """Approximate `a @ b`, to a tolerance or with a given number of components.

    Shapes broadcast as in `torch.matmul`, and each matrix of a batch is a product of its own. The gradient is
    the exact product's. A factor that holds NaN or infinity gets the exact product.

    Args:
        a, b: Tensors of one floating-point or complex dtype on one device, or results of `decompose`.
        tol: The relative Frobenius error to meet, by the cheapest route or by growing the named method. A
            sketch checks the result. It is 0.01 unless a size is given or an operand is decomposed.
        method: "svd", "circulant", "sfft", "cycle", "fourier", "auto" (by each factor's residues), a pair of
            those, or "sampling". The default is a decomposed operand's method, or else "auto".
        k: The components to keep of each factor that is not yet decomposed. The error is then not checked.
        s: Sets k = ⌈s·log2 n⌉, for the inner dimension n.
        order: 1 for Ã·B + ΔA·B̃, or 0 for Ã·B̃.
        residue: "int8" adds ΔA·ΔB in int8 and "drop" leaves it out. By default only `tol` may add it.
        refine: How many times to approximate the residue product in turn, by the same methods and size.
        seed: Seeds every sketch. torch's global generator is not used.
        return_info: Also return a `ProductInfo`, with the route and the result's estimated error.

    Warns:
        RuntimeWarning: If even the exact product, rounded to the operands' dtype, misses `tol`.
    """
    parts = (a if isinstance(a, Decomposition) else None, b if isinstance(b, Decomposition) else None)
    left, right = check_operands(a, b)
    size = resolve_size(k, s, left.shape[-1])
    if all(parts) and size is not None and not refine:
        raise ValueError("k and s do not apply: both operands are already decomposed")
    if size is None and tol is None and any(parts):
        size = max(given.k for given in parts if given)
    recipe = make_recipe(method, order, residue, refine, parts)
    request = Request(recipe, size, tol, residue != "drop", return_info, seed)

    row_vector, column_vector = left.dim() == 1, right.dim() == 1
    left, right = left[None] if row_vector else left, right[:, None] if column_vector else right
    infos: list[ProductInfo] = []
    result = _ExactGradient.apply(left, right, lambda: _each_product(left, right, parts, request, infos))
    if row_vector:
        result = result.squeeze(-2)
    if column_vector:
        result = result.squeeze(-1)

    measured = [info for info in infos if not math.isnan(info.estimated_error)]
    worst = max((info.estimated_error for info in measured), default=0.0)
    if size is None and worst > request.tolerance:
        message = f"tol={request.tolerance:g} is out of reach in {result.dtype}: "
        message += f"the exact product is off by {worst:.1e}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if not return_info:
        return result
    nothing = ProductInfo(EXACT, EXACT, 0, 0.0)
    return result, max(infos, key=_badness, default=nothing)


def _badness(info: ProductInfo) -> float:
    return math.inf if math.isnan(info.estimated_error) else info.estimated_error


def _each_product(
    a: Tensor,
    b: Tensor,
    parts: tuple[Decomposition | None, Decomposition | None],
    request: Request,
    infos: list[ProductInfo],
) -> Tensor:
    batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    shape = (*batch, a.shape[-2], b.shape[-1])
    if a.is_meta:
        return a.new_empty(shape)
    lefts, rights = _operands(a, parts[0], batch), _operands(b, parts[1], batch)
    out = a.new_empty(shape if batch else 0)
    with without_autocast(a):
        for index in itertools.product(*map(range, batch)):
            result, info = request.answer(Pair(lefts(index), rights(index)))
            infos.append(info)
            if not batch:
                return result.contiguous()
            out[index] = result
    return out


def _operands(
    tensor: Tensor, parts: Decomposition | None, batch: torch.Size
) -> Callable[[tuple[int, ...]], Operand]:
    if tensor.dim() == 2:
        shared = Operand(parts or tensor)
        return lambda index: shared
    matrices = tensor.expand(*batch, -1, -1)
    return lambda index: Operand(matrices[index])


class _ExactGradient(torch.autograd.Function):
    """The approximation's own gradient would pass through sorting, rounding and a QR of any rank."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, compute: Callable[[], Tensor]) -> Tensor:
        ctx.save_for_backward(a, b)
        return compute().detach()  # autograd would forbid writing to a view

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        a, b = ctx.saved_tensors
        for_a = (grad @ b.mH).sum_to_size(a.shape) if ctx.needs_input_grad[0] else None
        for_b = (a.mH @ grad).sum_to_size(b.shape) if ctx.needs_input_grad[1] else None
        return for_a, for_b, None
