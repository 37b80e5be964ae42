"""Decides which convolutions can be replaced, and which would gain by it.

The limits come from `scripts/bench_jobs.py convolutions`, beside oneDNN with channels last.
"""

from typing import Any

from torch import nn

from torchapprox.compat.torch_internals import CONV_METHODS
from torchapprox.nn import LayerConfig
from torchapprox.ops.runtime import native
from torchapprox.patching.structure import running_device, widths

# Rotating and rounding a patch takes about as long as the int8 product saves on 96 output channels.
_FEWEST_INPUTS, _FEWEST_OUTPUTS, _SHORTEST_PATCH = 64, 128, 128
_RAW_CHANNELS = 4  # at most, as in a picture or a waveform


def conv_is_unsafe(conv: nn.Module) -> str | None:
    stock = nn.Conv1d if isinstance(conv, nn.Conv1d) else nn.Conv2d
    if any(getattr(type(conv), name) is not getattr(stock, name) for name in CONV_METHODS):
        return f"{type(conv).__name__} has a forward of its own"
    return None


def conv_is_no_faster(conv: Any, settings: LayerConfig) -> str | None:
    if conv.groups > 1:
        kind = "depthwise" if conv.groups == conv.in_channels else "grouped"
        return f"a {kind} convolution, whose products are too small to gain"
    if conv.in_channels <= _RAW_CHANNELS:
        return "it reads raw input: its error would reach the whole model, for little gain"
    patch, outputs = widths(conv)
    if conv.in_channels < _FEWEST_INPUTS or outputs < _FEWEST_OUTPUTS:
        return f"too small to gain (under {_FEWEST_INPUTS} channels in, or {_FEWEST_OUTPUTS} out)"
    if patch < _SHORTEST_PATCH:
        return f"too small to gain (under {_SHORTEST_PATCH} values in a patch)"
    if (settings.basis, settings.residue) != ("calibrated", "int8"):
        return "only the default layer is quicker than an exact convolution"
    if running_device(conv).type != "cpu" or native.kernel_name() == native.REFERENCE:
        return "a convolution gains only on the CPU's native kernel"
    return None
