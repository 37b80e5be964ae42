"""Tells whether something expects a module to be called: a hook, or a method set on the module itself."""

from typing import Any

import torch
from torch import nn

from torchapprox.compat import model_code
from torchapprox.ops.runtime import native


def may_run_natively() -> bool:
    """False if something in this process or thread, such as a tracer, needs to see every module run."""
    plain = native.unobserved() and not (model_code.has_global_hooks() or torch.is_autocast_enabled("cpu"))
    return plain and native.kernel_name() != native.REFERENCE


def has_hooks(module: nn.Module) -> bool:
    """transformers' own hooks on attention modules count only while it collects more than hidden states."""
    own = vars(module)
    if own[model_code.PRE_HOOKS]:
        return True
    hooks = own[model_code.FORWARD_HOOKS]
    return bool(hooks) and not (
        all(map(model_code.is_collecting_hook, hooks.values()))
        and all("hidden_states" in name for name in model_code.collected_outputs())
    )


def is_override(module: nn.Module, name: str, method: Any) -> bool:
    """Whether `method`, the module's own attribute `name` or None, differs from its class's method.

    accelerate leaves the class's method, bound, on a module when it removes its hook.
    """
    return method is not None and method != getattr(type(module), name).__get__(module)
