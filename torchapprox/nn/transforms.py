"""Derivatives of a layer under forward mode and `torch.func`, which custom operators do not support."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchapprox.compat.torch_internals import in_transform
from torchapprox.nn.schemes import OnlineBasis, Scheme, State, scheme_for
from torchapprox.ops.runtime.precision import without_autocast


def apply_scheme(scheme: Scheme, rows: Tensor, state: State, bias: Tensor | None) -> Tensor:
    if in_transform():
        tensors = (state[name] for name in scheme.spec())
        return _Product.apply(scheme, rows, bias, *tensors)
    return scheme.apply(rows, state, bias)


def _state(scheme: Scheme, tensors: tuple[Tensor, ...]) -> State:
    return dict(zip(scheme.spec(), tensors, strict=True))


class _Product(torch.autograd.Function):
    """The layer's product. Its derivatives are the dense matrix's, as if the input were not rounded."""

    @staticmethod
    def forward(scheme: Scheme, rows: Tensor, bias: Tensor | None, *tensors: Tensor) -> Tensor:
        return scheme.apply(rows, _state(scheme, tensors), bias)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.scheme, _, _, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        tensors = ctx.saved_tensors
        with without_autocast(gradient):
            to_rows = gradient @ ctx.scheme.dense(_state(ctx.scheme, tensors))
        return None, to_rows, gradient.sum(0) if ctx.needs_input_grad[2] else None, *[None] * len(tensors)

    @staticmethod
    def jvp(ctx: Any, _: None, rows: Tensor, bias: Tensor | None, *rest: Any) -> Tensor:  # type: ignore[override]
        """`rows` and `bias` are tangents. torch passes zeros for a floating operand that has none."""
        with without_autocast(rows):
            weight = ctx.scheme.dense(_state(ctx.scheme, ctx.saved_tensors))
            return torch.nn.functional.linear(rows, weight, bias)

    @staticmethod
    def vmap(info: Any, dimensions: tuple[Any, ...], scheme: Scheme, *operands: Any) -> tuple[Tensor, int]:  # type: ignore[override]
        if any(dimension is not None for dimension in dimensions[2:]):
            # The weights are batched too, as in an ensemble. The members may not have bounded codes or share
            # a basis, so use a scheme that assumes neither.
            scheme = scheme_for(dataclasses.replace(scheme.header, bounded=False))
        # An online basis mixes a call's rows, so its batches cannot be joined into one call.
        elif not isinstance(scheme, OnlineBasis):
            rows = operands[0].movedim(dimensions[1], 0)
            return _Product.apply(scheme, rows.flatten(0, 1), *operands[1:]).unflatten(0, rows.shape[:2]), 0
        pairs = list(zip(operands, dimensions[1:], strict=True))
        members = (
            [each if dimension is None else each.select(dimension, index) for each, dimension in pairs]
            for index in range(info.batch_size)
        )
        return torch.stack([_Product.apply(scheme, *member) for member in members]), 0
