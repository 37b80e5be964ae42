"""Makes a dense model's linear layers quicker while it is being calibrated."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchapprox.compat.torch_internals import outside_modes
from torchapprox.ops.matrix.matmul import can_round, rounded_left, rounded_product, rounded_right
from torchapprox.ops.runtime.memory import empty, float_blocks
from torchapprox.ops.runtime.values import is_plain

_SHORT_FLOATS = (torch.float16, torch.bfloat16)
_WEIGHTS_AT_ONCE = 1 << 19  # so that their float32 copy stays in cache
_NARROWEST_FOR_INT8, _FEWEST_ROWS_FOR_INT8 = 1024, 128


class QuickProducts(TorchFunctionMode):
    """Computes 16-bit linear layers in float32, because most processors emulate them, tens of times slower.

    If `rough`, it computes wide layers in int8. That is for made-up input, whose details do not matter.
    `tick` is called after each layer.
    """

    def __init__(self, rough: bool, tick: Callable[[], Any]) -> None:
        super().__init__()
        self._rough, self._tick = rough, tick

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in (nn.functional.linear, torch.addmm) or kwargs:
            return func(*args, **(kwargs or {}))
        self._tick()
        if func is torch.addmm:
            bias, rows, weight = args[0], args[1], args[2].T
        else:
            rows, weight, bias = (*args, None)[:3]
        if not _is_plain_layer(rows, weight, bias):
            return func(*args)
        count, width = rows.shape[:-1].numel(), rows.shape[-1]
        in_int8 = (
            self._rough
            and min(weight.shape) >= _NARROWEST_FOR_INT8
            and count >= _FEWEST_ROWS_FOR_INT8
            and can_round(rows, width)
        )
        if not in_int8 and rows.dtype not in _SHORT_FLOATS:
            return func(*args)
        with outside_modes():
            return _product(rows.reshape(count, width), weight, bias, in_int8).view(
                *rows.shape[:-1], len(weight)
            )


def _is_plain_layer(rows: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    """Whether these are a valid layer's operands on the CPU. torch is left to judge any others."""
    operands = [each for each in (rows, weight, bias) if each is not None]
    return (
        all(is_plain(each) and each.numel() and each.dtype == rows.dtype for each in operands)
        and rows.dtype in (*_SHORT_FLOATS, torch.float32)
        and weight.dim() == 2
        and rows.shape[-1:] == weight.shape[1:]
        and (bias is None or bias.shape == weight.shape[:1])
    )


def _product(rows: Tensor, weight: Tensor, bias: Tensor | None, in_int8: bool) -> Tensor:
    out = empty((len(rows), len(weight)), rows.dtype)
    values = rows if rows.dtype is torch.float32 else empty(rows.shape).copy_(rows)
    rounded = rounded_left(values, seed=0) if in_int8 else None
    step = max(64, _WEIGHTS_AT_ONCE // weight.shape[1])
    for start, block in zip(range(0, len(weight), step), float_blocks(weight, step), strict=True):
        part = rounded_product(rounded, rounded_right(block.T, seed=0)) if rounded else values @ block.T
        out[:, start : start + step] = part if bias is None else part.add_(bias[start : start + step])
    return out
