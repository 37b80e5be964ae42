"""Switches the exact work around the linear layers on and off, and says how much of it runs natively."""

import importlib
from collections import defaultdict
from typing import Any

from torch import nn

from torchapprox.blocks import activations, attention, dense
from torchapprox.blocks.native_block import STATE, NativeBlock
from torchapprox.blocks.parts import stock_class
from torchapprox.blocks.proof import FAILED
from torchapprox.blocks.stack import NativeStack

FAMILIES = (
    *("opt", "gpt_neo", "gpt2", "llama", "mistral", "qwen2", "qwen3"),
    *("bert", "roberta", "xlm_roberta", "distilbert", "vit"),
)

# A family is imported only for a model that has it. Importing GPT-Neo's code can make transformers
# look for kernels on the Hub.
_BY_CODE = {f"transformers.models.{name}.modeling_{name}": name for name in FAMILIES}


def fuse(model: nn.Module) -> list[str]:
    """Adds no approximation, runs nothing, and may be repeated. Returns lines for the report.

    A module only changes its class, to a subclass, so its hooks, state and identity stay.
    """
    subclasses: dict[type, Any] = dict(activations.SUBCLASSES)
    for family in {_BY_CODE.get(type(module).__module__) for module in model.modules()} - {None}:
        code = importlib.import_module(f"{__package__}.families.{family}")
        ours = (
            each
            for each in vars(code).values()
            if isinstance(each, type) and each.__module__ == code.__name__
        )
        subclasses.update({subclass.__bases__[-1]: subclass for subclass in ours})
    for module in model.modules():
        if subclass := subclasses.get(type(module)):
            module.__class__ = subclass
        elif type(module) in dense.SUBCLASSES and dense.is_in_16_bits(module):
            module.__class__ = dense.SUBCLASSES[type(module)]
    for module in model.modules():
        if type(module) is nn.ModuleList and any(isinstance(each, NativeBlock) for each in module):
            module.__class__ = NativeStack
    lines = []
    if attention.use_kernel(model) or any(
        hasattr(module, "uses_attention_kernel") for module in model.modules()
    ):
        lines.append("attention: exact, on the native kernel on a CPU")
    if count := sum(isinstance(module, activations.OnePass) for module in model.modules()):
        lines.append(f"activations: {count} exact, in one pass or in a layer's epilogue")
    if count := sum(isinstance(module, dense.InFloat32) for module in model.modules()):
        lines.append(
            f"exact 16-bit layers: {count}, multiplied in float32 where the processor would emulate them"
        )
    return lines


def unfuse(model: nn.Module) -> None:
    """Gives every module its own class back, and every config its own attention."""
    for module in model.modules():
        module.__class__ = stock_class(module)
        vars(module).pop(STATE, None)
    attention.leave_kernel(model)


def failed_trial(model: nn.Module) -> str | None:
    """Tries each kind of block natively and on its modules, and tells of the first that differs."""
    reasons = (module.reason_for_modules() for module in model.modules() if isinstance(module, NativeBlock))
    return next((reason for reason in reasons if reason and reason.startswith(FAILED)), None)


def block_lines(model: nn.Module) -> list[str]:
    """Which blocks run natively as the model now stands, and why the others do not."""
    names = defaultdict(list)
    kinds = {name for module in model.modules() for name in vars(module).get("_no_split_modules") or ()}
    for name, module in model.named_modules():
        if isinstance(module, NativeBlock):
            names[module.reason_for_modules()].append(name)
        elif type(module).__name__ in kinds and name.rpartition(".")[2].isdigit():
            known = type(module).__module__ in _BY_CODE
            names["it was not fused" if known else f"{type(module).__name__} has no native form"].append(name)
    total, running = sum(map(len, names.values())), names.pop(None, [])
    lines = [f"blocks: {len(running)} of {total} run natively"] if total else []
    return lines + [f"  {_listed(blocks)}: on the modules, as {reason}" for reason, blocks in names.items()]


def _listed(names: list[str]) -> str:
    """Such as "layers.0-3, 7"."""
    runs: dict[str, list[list[str]]] = defaultdict(list)
    for name in names:
        parent, _, index = name.rpartition(".")
        found = runs[parent]
        if found and index.isdigit() and found[-1][-1] == str(int(index) - 1):
            found[-1][1:] = [index]
        else:
            found.append([index])
    return "; ".join(
        f"{parent}.".lstrip(".") + ", ".join(map("-".join, found)) for parent, found in runs.items()
    )
