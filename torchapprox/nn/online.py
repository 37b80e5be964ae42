"""The layer as published: the weight is decomposed once, and the input on every call.

The decomposed weight is a dict of plain tensors, which a module holds as buffers. All the rows of a call
share one decomposition, so each row's result depends on the others. `LayerConfig` checks the settings.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchapprox.decompositions.base import Options, Stored, Truncation
from torchapprox.decompositions.low_rank import LowRank
from torchapprox.decompositions.registry import SAMPLING, TRUNCATIONS
from torchapprox.decompositions.scaling import scaled, times_power_of_two
from torchapprox.ops.linear.layout import Spec
from torchapprox.ops.matrix.thin import thin_matmul
from torchapprox.ops.runtime.precision import without_autocast
from torchapprox.products.first_order import first_order, first_order_factors, zeroth_order
from torchapprox.products.int8 import with_int8_residue
from torchapprox.products.sampling import sampled_product

State = dict[str, Tensor]

_EXPONENT_LIMIT = 256  # larger than any float32 exponent


def _layout(shape: tuple[int, int], method: str, k: int) -> dict[str, Stored]:
    if method == SAMPLING:
        layout = {"matrix": Stored(shape), "row_norms": Stored(shape[:1])}
    else:
        layout = TRUNCATIONS[method].layout(shape, k)
    # The other tensors describe the weight times 2^(_EXPONENT_LIMIT − exponent).
    return {**layout, "exponent": Stored((1,), limit=2 * _EXPONENT_LIMIT)}


def _exponent(state: State) -> int:
    return int(state["exponent"]) - _EXPONENT_LIMIT


def state_spec(shape: tuple[int, int], method: str, k: int) -> Spec:
    """The shape and dtype of each tensor that `fit_weight` returns."""
    return {
        name: (stored.shape, torch.float32 if stored.limit is None else torch.int64)
        for name, stored in _layout(shape, method, k).items()
    }


def fit_weight(weight: Tensor, method: str, k: int, order: int, seed: int) -> State:
    """Decompose a finite float32 weight of shape (in_features, out_features)."""
    factor = scaled(weight)
    if method == SAMPLING:
        state = {"matrix": factor.matrix, "row_norms": torch.linalg.vector_norm(factor.matrix, dim=1)}
    else:
        with without_autocast(weight):
            state = TRUNCATIONS[method].fit(factor.matrix, k, Options("right", seed)).state()
    state["exponent"] = torch.tensor([factor.exponent + _EXPONENT_LIMIT], device=weight.device)
    return {name: tensor.clone(memory_format=torch.contiguous_format) for name, tensor in state.items()}


def check_indices(state: Mapping[str, Tensor], shape: tuple[int, int], method: str, k: int) -> None:
    """Raise ValueError if an index is out of range. The tensors must already follow `state_spec`."""
    for name, stored in _layout(shape, method, k).items():
        tensor = state[name]
        if stored.limit is not None and bool(((tensor < 0) | (tensor >= stored.limit)).any()):
            raise ValueError(f"{name} has an index out of range: it must lie in [0, {stored.limit})")


def _shape(state: State, in_features: int) -> tuple[int, int]:
    return in_features, state["matrix"].shape[1] if "matrix" in state else len(state["coordinates"])


def dense_weight(state: State, shape: tuple[int, int], method: str, k: int) -> Tensor:
    """The (in_features, out_features) weight that was fitted. It may share memory with `state`."""
    matrix = state["matrix"] if method == SAMPLING else TRUNCATIONS[method].restore(state, shape, k).matrix
    exponent = _exponent(state)
    return times_power_of_two(matrix.clone(), exponent) if exponent else matrix


def arithmetic_share(in_features: int, out_features: int, method: str, k: int) -> float:
    """The first-order layer's multiply-adds as a share of the exact layer's, on very many rows."""
    k = min(k, in_features)
    exact = in_features * out_features
    if method == SAMPLING:
        return (in_features + k * out_features) / exact
    truncation = TRUNCATIONS[method]
    fit = truncation.fit_cost(in_features, k).arithmetic * in_features
    if issubclass(truncation, LowRank):
        return (fit + k * in_features + 2 * k * out_features) / exact
    product = truncation.product_cost(in_features, k).arithmetic
    return (fit + k * in_features + product * (out_features + max(in_features, out_features))) / exact


def apply_weight(
    rows: Tensor,
    state: State,
    bias: Tensor | None,
    method: str,
    k: int,
    order: int,
    seed: int,
    *,
    residue: str = "drop",
) -> Tensor:
    """rows·weight + bias for float32 rows of shape (m, in_features). The gradient is the exact layer's.

    A row that is not finite gives a row of NaN and takes no part in the decomposition.
    """
    names = sorted(state)
    tensors = [state[name] for name in names]
    return _online_linear(rows, tensors, bias, " ".join(names), method, k, order, seed, residue == "int8")


@torch.library.custom_op("torchapprox::online_linear", mutates_args=())
def _online_linear(
    rows: Tensor,
    tensors: list[Tensor],
    bias: Tensor | None,
    names: str,
    method: str,
    k: int,
    order: int,
    seed: int,
    int8: bool,
) -> Tensor:
    state = dict(zip(names.split(), tensors, strict=True))
    shape = _shape(state, rows.shape[1])
    if not len(rows):
        return rows.new_empty(0, shape[1])
    factor, broken = scaled(rows), None
    if not factor.finite:
        broken = ~rows.isfinite().all(1, keepdim=True)
        factor = scaled(rows.masked_fill(broken, 0))
    exponent = factor.exponent + _exponent(state)
    fused_bias = None if exponent else bias
    with without_autocast(rows):
        if method == SAMPLING:
            out = _plus(
                sampled_product(factor.matrix, state["matrix"], k, seed, state["row_norms"]), fused_bias
            )
        else:
            left = TRUNCATIONS[method].fit(factor.matrix, k, Options("left", seed))
            out = _product(left, TRUNCATIONS[method].restore(state, shape, k), fused_bias, order, seed, int8)
    if exponent:
        out = _plus(times_power_of_two(out, exponent), bias)
    return out if broken is None else out.masked_fill_(broken, torch.nan)


def _plus(out: Tensor, bias: Tensor | None) -> Tensor:
    return out if bias is None else out.add_(bias)


def _product(
    left: Truncation, right: Truncation, bias: Tensor | None, order: int, seed: int, int8: bool
) -> Tensor:
    if int8:
        return _plus(with_int8_residue(left, right, seed), bias)
    if order == 0:
        return _plus(zeroth_order(left, right), bias)
    if bias is not None and isinstance(left, LowRank) and isinstance(right, LowRank):
        # Adding the bias as one more rank-one term saves a pass over the output.
        columns, rows = first_order_factors(left, right)
        return thin_matmul(torch.nn.functional.pad(columns, (0, 1), value=1), torch.cat([rows, bias[None]]))
    return _plus(first_order(left, right), bias)


@_online_linear.register_fake
def _(rows: Tensor, tensors: list[Tensor], bias: Tensor | None, names: str, *settings: Any) -> Tensor:
    state = dict(zip(names.split(), tensors, strict=True))
    return rows.new_empty(rows.shape[0], _shape(state, rows.shape[1])[1])


@torch.library.custom_op("torchapprox::online_linear_backward", mutates_args=())
def _rows_gradient(
    grad: Tensor, tensors: list[Tensor], names: str, method: str, k: int, in_features: int
) -> Tensor:
    state = dict(zip(names.split(), tensors, strict=True))
    with without_autocast(grad):
        return grad @ dense_weight(state, (in_features, grad.shape[1]), method, k).T


@_rows_gradient.register_fake
def _(grad: Tensor, tensors: list[Tensor], names: str, method: str, k: int, in_features: int) -> Tensor:
    return grad.new_empty(grad.shape[0], in_features)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    rows, tensors, _, names, method, k = inputs[:6]
    ctx.save_for_backward(*tensors)
    ctx.settings = (names, method, k, rows.shape[1])


def _backward(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    tensors = list(ctx.saved_tensors)
    rows = _rows_gradient(grad, tensors, *ctx.settings) if ctx.needs_input_grad[0] else None
    bias = grad.sum(0) if ctx.needs_input_grad[2] else None
    return rows, [None] * len(tensors), bias, *[None] * 6


_online_linear.register_autograd(_backward, setup_context=_remember)
