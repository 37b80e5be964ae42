"""Multiplies exact 16-bit layers in float32 where the processor would emulate 16 bits, slowly."""

import functools
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from torchapprox.blocks.guards.stock_code import code_of
from torchapprox.blocks.subclasses import Fused
from torchapprox.ops.linear.projection import BoundProjection, dense_projection
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported
from torchapprox.ops.runtime.values import is_plain

_NATIVE_WITH = {
    torch.bfloat16: ("avx512_bf16", "amx_bf16", "bf16"),
    torch.float16: ("avx512_fp16", "amx_fp16", "fp16_arith"),
}


@functools.cache
def is_emulated(dtype: torch.dtype) -> bool:
    if dtype not in _NATIVE_WITH:
        return False
    if hasattr(torch.cpu, "get_capabilities"):
        return not any(map(torch.cpu.get_capabilities().get, _NATIVE_WITH[dtype]))
    return not (dtype is torch.bfloat16 and torch.cpu._is_avx512_bf16_supported())


def is_in_16_bits(layer: nn.Module) -> bool:
    return getattr(layer._parameters.get("weight"), "dtype", None) in _NATIVE_WITH


class InFloat32(Fused):
    """A dense layer that multiplies in float32, and keeps its weight and its output in 16 bits."""

    weight: Any
    bias: Any

    def forward(self, input: Tensor) -> Tensor:
        if not native.unobserved() or torch.is_autocast_enabled("cpu") or code_of(type(self)).replaced():
            return super().forward(input)
        weight, bias, transposed = self.weight, self.bias, isinstance(self, Conv1D)
        if not (is_plain(weight) and input.dtype is weight.dtype and is_emulated(weight.dtype)):
            return super().forward(input)
        try:
            snapshot = Snapshot()
            out = BoundProjection(dense_projection(weight, bias, transposed, snapshot), snapshot).apply(input)
        except Unsupported:
            out = None
        if out is None:
            matrix = (weight.T if transposed else weight).float()
            out = nn.functional.linear(input.float(), matrix, None if bias is None else bias.float())
        return out.to(input.dtype)


class LinearInFloat32(InFloat32, nn.Linear):
    pass


class Conv1DInFloat32(InFloat32, Conv1D):  # type: ignore[misc]
    pass


SUBCLASSES: dict[type, Any] = {nn.Linear: LinearInFloat32, Conv1D: Conv1DInFloat32}

for _stock, _subclass in SUBCLASSES.items():
    _subclass.__name__ = _stock.__name__  # libraries choose layers by this name; pickle reads `__qualname__`
