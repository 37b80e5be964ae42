"""The exact work around the linear layers: the attention kernel and one-pass activations."""

from collections import Counter

from torch import nn

from . import activations, attention, gpt_modules

_SUBCLASSES = {**activations.SUBCLASSES, **gpt_modules.SUBCLASSES}


def fuse(model: nn.Module) -> list[str]:
    """Changes no result beyond float32 rounding, and may be repeated. Returns lines for the report.

    A module only changes its class, to a subclass, so its hooks, state and identity stay.
    """
    for module in model.modules():
        if subclass := _SUBCLASSES.get(type(module)):
            module.__class__ = subclass
    kinds = Counter(type(module) for module in model.modules())
    lines = []
    if attention.use_kernel(model) or kinds[gpt_modules.KernelGPTNeoSelfAttention]:
        lines.append("attention: exact, on the native kernel for float32 prefill on a CPU")
    if count := sum(kinds[subclass] for subclass in activations.SUBCLASSES.values()):
        lines.append(f"activations: {count} exact, in one pass or in a layer's epilogue")
    return lines
