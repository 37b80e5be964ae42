"""Decides which convolutions can be replaced, and which would gain by it.

The limits come from `scripts/bench_jobs.py convolutions`, beside oneDNN with channels last.
"""

from typing import Any

from torch import nn

from torchapprox.compat.torch_internals import CONV_METHODS
from torchapprox.nn import LayerConfig
from torchapprox.ops.runtime import native
from torchapprox.patching.structure import running_device, widths

# Each patch is rotated and rounded, which takes about as long as a product with a few dozen channels saves.
_FEWEST_OUTPUTS, _SHORTEST_PATCH = 64, 64
_FEWEST_CHANNELS = 16


def conv_is_unsafe(conv: nn.Module) -> str | None:
    stock = nn.Conv1d if isinstance(conv, nn.Conv1d) else nn.Conv2d
    if any(getattr(type(conv), name) is not getattr(stock, name) for name in CONV_METHODS):
        return f"{type(conv).__name__} has a forward of its own"
    return None


def conv_is_no_faster(conv: Any, settings: LayerConfig) -> str | None:
    if conv.groups > 1:
        kind = "depthwise" if conv.groups == conv.in_channels else "grouped"
        return f"a {kind} convolution, whose products are too small to gain"
    if conv.in_channels < _FEWEST_CHANNELS:
        return "it reads raw input, or few channels: its error would reach the whole model, for little gain"
    patch, outputs = widths(conv)
    if outputs < _FEWEST_OUTPUTS or patch < _SHORTEST_PATCH:
        return (
            f"too small to gain (under {_FEWEST_OUTPUTS} output channels or {_SHORTEST_PATCH} values a patch)"
        )
    if (settings.basis, settings.residue) != ("calibrated", "int8"):
        return "only the default layer is quicker than an exact convolution"
    if running_device(conv).type != "cpu" or native.kernel_name() == native.REFERENCE:
        return "a convolution gains only on the CPU's native kernel"
    return None
