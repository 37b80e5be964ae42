"""Warns when an optimizer trains a patched model as if it were dense, under `Trainer` or in any loop."""

import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from torch import nn
from torch.compiler import is_compiling
from torch.optim import Optimizer

from torchapprox.nn.origin import origin_of, tied_weight
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.notes import watched_models
from torchapprox.patching.select.selection import adapter_layers
from torchapprox.reporting import report

_judged: WeakSet[Optimizer] = WeakSet()


def train(original: Callable, module: nn.Module, *args: Any, **kwargs: Any) -> nn.Module:
    """Finds the copies and unpickled models, which `patch` never saw."""
    if not is_compiling() and "_torchapprox_config" in vars(module):
        watched_models.add(module)
    return original(module, *args, **kwargs)


def before_step(optimizer: Optimizer, *_: Any) -> None:
    """Looks at each optimizer once, at its first step."""
    if is_compiling() or optimizer in _judged:
        return
    _judged.add(optimizer)
    parameters = (each for group in optimizer.param_groups for each in group["params"])
    trained = {id(each) for each in parameters if each.requires_grad}
    missed = [model for model in list(watched_models) if _misses_a_weight(model, trained, False)]
    missed = [model for model in missed if not adapter_layers(model)]
    if missed:
        model = max(missed, key=lambda each: len([*each.modules()]))  # the others are usually its parts
        count = sum(each.numel() for each in model.parameters() if id(each) in trained)
        warnings.warn(
            f"this optimizer trains only {count:,} of the {report(model).totals['parameters']:,} values in "
            f"{type(model).__name__}, because a patched model's replaced weights are frozen. Train a LoRA "
            "adapter, or call torchapprox.unpatch(model) before you make the optimizer "
            "(under `torchapprox run`, leave out --patch)",
            stacklevel=3,
        )


def _misses_a_weight(module: nn.Module, trained: set[int], parent_trains: bool) -> bool:
    """Whether a replaced layer was not frozen on purpose, and all the parameters nearest to it train."""
    parameters = {*map(id, module.parameters())}
    trains = parameters <= trained if parameters else parent_trains
    if isinstance(module, Replacement):
        return trains and origin_of(module).requires_grad and tied_weight(module) is None
    return any(_misses_a_weight(child, trained, trains) for child in module.children())
