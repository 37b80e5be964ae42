"""The operator `torchapprox::int8_linear`: first-order terms in float32 plus the residue product in int8."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.linear import in_torch, on_cpu, on_cuda
from torchapprox.ops.linear.channels import dense_weight
from torchapprox.ops.linear.layout import WIDEST_INPUT, RoundedWeight, weight_spec
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.precision import without_autocast

_cached_spec = functools.lru_cache(maxsize=256)(weight_spec)


def check_operands(rows: Tensor, weight: RoundedWeight, bias: Tensor | None, out_features: int) -> None:
    if rows.dim() != 2 or rows.dtype != torch.float32 or not 0 < rows.shape[1] <= WIDEST_INPUT:
        raise ValueError(
            f"rows must be a float32 matrix 1 to {WIDEST_INPUT} wide, not {rows.dtype} {tuple(rows.shape)}"
        )
    if out_features < 1:
        raise ValueError(f"out_features must be positive, not {out_features}")
    rank = weight.basis.shape[1] if weight.basis.dim() == 3 else 0
    spec = _cached_spec(rows.shape[1], out_features, rank, weight.mixed, weight.bits)
    expected = list(zip(weight, spec.items(), strict=True))
    if bias is not None:
        expected.append((bias, ("bias", ((out_features,), torch.float32))))
    device = rows.device
    for tensor, (name, (shape, dtype)) in expected:
        if tensor.shape != shape or tensor.dtype != dtype:
            raise ValueError(f"{name} must be {dtype} {shape}, not {tensor.dtype} {tuple(tensor.shape)}")
        if tensor.device != device:
            raise RuntimeError(f"the input is on {device}, but the layer's {name} is on {tensor.device}")


def _run(
    rows: Tensor, weight: RoundedWeight, bias: Tensor | None, out_features: int, bounded: bool, basis_id: str
) -> Tensor:
    check_operands(rows, weight, bias, out_features)
    on_gpu = weight.bits == 8 and on_cuda.serves(rows) and on_cuda.serves(weight.codes)
    if on_gpu or (native.serves(rows) and native.serves(weight.codes)):
        weight = RoundedWeight(*(tensor.contiguous() for tensor in weight))
        bias = None if bias is None else bias.contiguous()
        if on_gpu:
            return on_cuda.linear(rows, weight, bias, out_features)
        return on_cpu.linear(rows, weight, bias, out_features, bounded, basis_id)
    with without_autocast(rows):
        return in_torch.linear(rows, weight, bias, out_features)


@torch.library.custom_op("torchapprox::int8_linear", mutates_args=())
def _operator(
    rows: Tensor,
    input_scale: Tensor,
    basis: Tensor,
    projected: Tensor,
    codes: Tensor,
    scales: Tensor,
    bias: Tensor | None,
    out_features: int,
    bounded: bool,
    basis_id: str,
) -> Tensor:
    weight = RoundedWeight(input_scale, basis, projected, codes, scales)
    return _run(rows, weight, bias, out_features, bounded, basis_id)


@_operator.register_fake
def _(rows: Tensor, *operands: Any) -> Tensor:
    *_, out_features, _bounded, _basis_id = operands
    return rows.new_empty(rows.shape[0], out_features)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[1:6])
    ctx.features = inputs[0].shape[1], inputs[7]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """The dense matrix's gradient, as if the input were not rounded."""
    to_rows = to_bias = None
    with without_autocast(gradient):
        if ctx.needs_input_grad[0]:
            to_rows = gradient @ dense_weight(RoundedWeight(*ctx.saved_tensors), *ctx.features)
        if ctx.needs_input_grad[6]:
            to_bias = gradient.sum(0)
    return to_rows, None, None, None, None, None, to_bias, None, None, None


_operator.register_autograd(_backward, setup_context=_remember)


def int8_linear(
    rows: Tensor,
    weight: RoundedWeight,
    bias: Tensor | None,
    out_features: int,
    bounded: bool,
    basis_id: str = "",
) -> Tensor:
    """(m, in_features) float32 -> (m, out_features) float32.

    `bounded` promises that `channels.broken_channels` finds none. Weights that give the same non-empty
    `basis_id` promise the same `input_scale` and `basis`, and prepare a common input once.
    """
    if native.unobserved(rows, bias) and type(rows) is Tensor and not rows.is_meta:
        return _run(rows, weight, bias, out_features, bounded, basis_id)
    return _operator(rows, *weight, bias, out_features, bounded, basis_id)
