"""The exact work around the linear layers: the attention kernel and one-pass activations."""

import importlib

from torch import nn

from torchapprox.blocks import activations, attention

# A family is imported only for a model that has it. Importing GPT-Neo's code can make transformers
# look for kernels on the Hub.
_FAMILIES = {f"transformers.models.{name}.modeling_{name}": name for name in ("gpt2", "gpt_neo")}


def fuse(model: nn.Module) -> list[str]:
    """Changes no result beyond float32 rounding, and may be repeated. Returns lines for the report.

    A module only changes its class, to a subclass, so its hooks, state and identity stay.
    """
    subclasses = dict(activations.SUBCLASSES)
    for family in {_FAMILIES.get(type(module).__module__) for module in model.modules()} - {None}:
        subclasses.update(importlib.import_module(f"{__package__}.families.{family}").SUBCLASSES)
    for module in model.modules():
        if subclass := subclasses.get(type(module)):
            module.__class__ = subclass
    lines = []
    if attention.use_kernel(model) or any(
        hasattr(module, "uses_attention_kernel") for module in model.modules()
    ):
        lines.append("attention: exact, on the native kernel for float32 prefill on a CPU")
    if count := sum(isinstance(module, activations.OnePass) for module in model.modules()):
        lines.append(f"activations: {count} exact, in one pass or in a layer's epilogue")
    return lines
