"""`matmul`: checks the arguments, and gives the approximate product torch's shapes and gradients."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, overload

import torch
from torch import Tensor

from torchapprox.compat.torch_internals import in_transform
from torchapprox.decompositions.arguments import resolve_size
from torchapprox.decompositions.choice import AUTO
from torchapprox.decompositions.decomposition import Decomposition
from torchapprox.decompositions.transforms import outside_transforms
from torchapprox.ops.runtime.precision import without_autocast
from torchapprox.products.batches import batched_product
from torchapprox.products.operands import ProductInfo, check_operands
from torchapprox.products.outcome import ProductOutcome
from torchapprox.products.request import FREE, Request, make_recipe

Factor = Tensor | Decomposition
Method = str | tuple[str, str] | None
Residue = Literal["drop", "int8"] | None


@overload
def matmul(
    a: Factor,
    b: Factor,
    *,
    tol: float | None = None,
    method: Method = None,
    k: int | None = None,
    s: float | None = None,
    order: int = 1,
    residue: Residue = None,
    refine: int = 0,
    seed: int = 0,
    return_info: Literal[False] = False,
) -> Tensor: ...
@overload
def matmul(
    a: Factor,
    b: Factor,
    *,
    tol: float | None = None,
    method: Method = None,
    k: int | None = None,
    s: float | None = None,
    order: int = 1,
    residue: Residue = None,
    refine: int = 0,
    seed: int = 0,
    return_info: Literal[True],
) -> tuple[Tensor, ProductInfo]: ...
@overload
def matmul(
    a: Factor,
    b: Factor,
    *,
    tol: float | None = None,
    method: Method = None,
    k: int | None = None,
    s: float | None = None,
    order: int = 1,
    residue: Residue = None,
    refine: int = 0,
    seed: int = 0,
    return_info: bool,
) -> Tensor | tuple[Tensor, ProductInfo]: ...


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
    residue: Residue = None,
    refine: int = 0,
    seed: int = 0,
    return_info: bool = False,
) -> Tensor | tuple[Tensor, ProductInfo]:
    """Approximate `a @ b`, to a tolerance or with a given number of components.

    Shapes broadcast as in `torch.matmul`, and `tol` or the size holds for each matrix of a batch. The
    gradient is the exact product's. A factor that holds NaN or infinity gets the exact product.

    Args:
        a, b: Tensors of one floating-point or complex dtype on one device, or results of `decompose`.
        tol: The relative Frobenius error to meet, by the cheapest route or by growing the named method. A
            sketch checks the result. It is 0.01 unless a size is given or an operand is decomposed.
        method: "svd", "circulant", "sfft", "cycle", "fourier", "auto" (by each factor's residues), a pair of
            those, or "sampling". The default is "auto", or without `tol` a decomposed operand's method.
        k: The components to keep of each factor that is not yet decomposed. The error is then not checked.
        s: Sets k = ⌈s·log2 n⌉, for the inner dimension n.
        order: 1 for Ã·B + ΔA·B̃, or 0 for Ã·B̃.
        residue: "int8" adds ΔA·ΔB in int8 and "drop" leaves it out. By default only `tol` may add it.
        refine: How many times to approximate the residue product in turn, by the same methods and size.
        seed: Seeds every sketch. torch's global generator is not used.
        return_info: Also return a `ProductInfo`, with the route and the result's estimated error.

    Warns:
        RuntimeWarning: If even the exact product, in the operands' dtype, cannot be shown to meet `tol`.
    """
    parts = (a if isinstance(a, Decomposition) else None, b if isinstance(b, Decomposition) else None)
    left, right = check_operands(a, b)
    size = resolve_size(k, s, left.shape[-1])
    if all(parts) and size is not None and not refine:
        raise ValueError("k and s do not apply: both operands are already decomposed")
    if size is None and tol is None and any(parts):
        size = max(given.k for given in parts if given)
    recipe = make_recipe(method, order, residue, refine, parts)
    if size is None and method in (None, AUTO) and replace(recipe, methods=FREE.methods) == FREE:
        recipe = FREE  # a decomposed operand then offers one more route, and does not fix the method
    request = Request(recipe, size, tol, residue != "drop", return_info, seed)

    row_vector, column_vector = left.dim() == 1, right.dim() == 1
    left, right = left[None] if row_vector else left, right[:, None] if column_vector else right
    outcomes = []

    def compute(left: Tensor, right: Tensor) -> Tensor:
        with without_autocast(left):
            outcomes.append(batched_product(left.detach(), right.detach(), parts, request))
        return outcomes[0].result.detach()  # so that callers may change it in place

    has_derivative = left.requires_grad or right.requires_grad or in_transform()
    result: Tensor = _ExactGradient.apply(left, right, compute) if has_derivative else compute(left, right)
    (outcome,) = outcomes
    if row_vector:
        result = result.squeeze(-2)
    if column_vector:
        result = result.squeeze(-1)

    if not outcome.met.all():
        warnings.warn(_shortfall(outcome, request.tolerance), RuntimeWarning, stacklevel=3)
    return (result, outcome.worst()) if return_info else result


@outside_transforms
def _shortfall(outcome: ProductOutcome, tol: float) -> str:
    worst, dtype = float(outcome.estimates[~outcome.met].max()), outcome.result.dtype
    if not outcome.result.view(len(outcome.met), -1).cpu()[torch.from_numpy(~outcome.met)].isfinite().all():
        return f"tol={tol:g} is out of reach in {dtype}: the product overflows"
    if worst <= tol:
        return f"tol={tol:g} is too tight to confirm in {dtype}: the product is off by about {worst:.1e}"
    return f"tol={tol:g} is out of reach in {dtype}: the exact product is off by {worst:.1e}"


class _ExactGradient(torch.autograd.Function):
    """Gives the approximate product the exact product's derivatives, in `torch.func` too.

    Its own gradient would pass through sorting, rounding and the QR of a matrix that may be rank-deficient.
    """

    @staticmethod
    def forward(a: Tensor, b: Tensor, compute: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        return compute(a, b)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.save_for_forward(*inputs[:2])
        ctx.set_materialize_grads(False)  # a missing tangent would cost a product of zeros

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, Tensor | None, None]:
        if grad is None:
            return None, None, None
        a, b = ctx.saved_tensors
        for_a = (grad @ b.mH).sum_to_size(a.shape) if ctx.needs_input_grad[0] else None
        for_b = (a.mH @ grad).sum_to_size(b.shape) if ctx.needs_input_grad[1] else None
        return for_a, for_b, None

    @staticmethod
    def jvp(ctx: Any, of_a: Any, of_b: Any, _: None) -> Tensor:  # type: ignore[override]
        a, b = ctx.saved_tensors
        with without_autocast(a):
            if of_a is None or of_b is None:
                return a @ of_b if of_a is None else of_a @ b
            return of_a @ b + a @ of_b

    @staticmethod
    def vmap(_: Any, dims: Any, a: Tensor, b: Tensor, compute: Any) -> tuple[Tensor, int]:  # type: ignore[override]
        """The mapped dimension becomes the first of the batch, so each member keeps its own `tol` or size."""
        rank = max(a.dim() - (dims[0] is not None), b.dim() - (dims[1] is not None))

        def aligned(factor: Tensor, dim: int | None) -> Tensor:
            if dim is None:
                return factor
            return factor.movedim(dim, 0)[(slice(None), *[None] * (rank + 1 - factor.dim()))]

        return _ExactGradient.apply(aligned(a, dims[0]), aligned(b, dims[1]), compute), 0
