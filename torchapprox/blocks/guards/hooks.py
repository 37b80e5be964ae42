"""Tells whether something expects a module to be called: a hook, or a method set on the module itself."""

from typing import Any

import torch
from torch import nn

from torchapprox.compat import model_code
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.snapshot import Unsupported


def require_no_watcher() -> None:
    """Raises `Unsupported` if something in this process or thread needs to see every module run."""
    if not native.unobserved():
        raise Unsupported("a tracer or a transform is watching")
    if model_code.has_global_hooks():
        raise Unsupported("every module has a hook", "remove the global hook")
    if torch.is_autocast_enabled("cpu"):
        raise Unsupported("autocast is on", "turn autocast off")
    if native.kernel_name() == native.REFERENCE:
        raise Unsupported("there is no native kernel")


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
