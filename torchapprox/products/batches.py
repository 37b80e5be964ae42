"""Turn a batched product into as few products of two matrices as possible."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchapprox.decompositions.decomposition import Decomposition
from torchapprox.products.operands import Operand, Pair
from torchapprox.products.outcome import ProductOutcome
from torchapprox.products.request import Request
from torchapprox.products.routes import may_gain
from torchapprox.products.small import is_tiny, norms_may_suffice, small_products

Decompositions = tuple[Decomposition | None, Decomposition | None]


def batched_product(a: Tensor, b: Tensor, parts: Decompositions, request: Request) -> ProductOutcome:
    """The product of operands of two or more dimensions.

    `parts` holds each operand's decomposition, or None where the caller gave a plain tensor.
    """
    batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2]) if a.dim() + b.dim() > 4 else torch.Size()
    (rows, inner), columns, count = a.shape[-2:], b.shape[-1], math.prod(batch)
    if a.is_meta or not count * rows * inner * columns:
        return ProductOutcome.exact(a.new_zeros(*batch, rows, columns), np.zeros(0))

    # A batch times one matrix is stacked into one product, except with a size, which is for each matrix.
    stack_left = request.k is None and _is_one_matrix(b)
    stack_right = request.k is None and _is_one_matrix(a) and not stack_left
    shape = (rows * (count if stack_left else 1), inner, columns * (count if stack_right else 1))
    outcome, doubtful = None, np.ones(count, bool)
    if request.is_free and not may_gain(shape, a.device):
        tiny = is_tiny((rows, inner, columns))
        if tiny or (norms_may_suffice(inner, a.dtype, request.tolerance) and not request.measure):
            outcome, doubtful = small_products(a, b, request.tolerance, request.measure)
            if not doubtful.any():
                return outcome

    if count == 1 or stack_left:
        left = parts[0] if parts[0] and count == 1 else a.expand(*batch, -1, -1).reshape(-1, inner)
        outcome = request.answer(Pair(Operand(left), Operand(parts[1] or _first(b)), count))
    elif stack_right:
        outcome = _stacked_on_the_right(parts[0] or _first(a), b.expand(*batch, -1, -1), request)
    else:
        outcome = outcome or ProductOutcome.exact(a.new_empty(count, rows, columns), np.zeros(count))
        lefts, rights = _operands(a, parts[0], batch), _operands(b, parts[1], batch)
        for index in np.flatnonzero(doubtful).tolist():
            outcome.amend(np.array([index]), request.answer(Pair(lefts(index), rights(index))))
    return replace(outcome, result=outcome.result.view(*batch, rows, columns))


def _is_one_matrix(matrices: Tensor) -> bool:
    """Whether the batch is a single matrix, perhaps broadcast."""
    return all(
        size == 1 or not step for size, step in zip(matrices.shape[:-2], matrices.stride(), strict=False)
    )


def _first(matrices: Tensor) -> Tensor:
    return matrices[(0,) * (matrices.dim() - 2)]


def _stacked_on_the_right(a: Tensor | Decomposition, b: Tensor, request: Request) -> ProductOutcome:
    """One matrix times a batch, computed as (Bᵀ·Aᵀ)ᵀ so that the batch is stacked on the left."""
    count, columns = math.prod(b.shape[:-2]), b.shape[-1]
    pair = Pair(Operand(b.mT.reshape(count * columns, -1)), Operand(a.mT), count)
    outcome = request.transposed().answer(pair)
    results = pair.apart(outcome.result).mT
    infos = [
        replace(info, method=info.method[::-1]) if isinstance(info.method, tuple) else info
        for info in outcome.infos
    ]
    return replace(outcome, result=results.contiguous(), infos=infos)


def _operands(tensor: Tensor, parts: Decomposition | None, batch: torch.Size) -> Callable[[int], Operand]:
    """A function from a flat index of the batch to that matrix as an operand."""
    if _is_one_matrix(tensor):
        shared = Operand(parts or _first(tensor))
        return lambda index: shared
    matrices = tensor.expand(*batch, -1, -1)
    return lambda index: Operand(matrices[tuple(map(int, np.unravel_index(index, batch)))])
