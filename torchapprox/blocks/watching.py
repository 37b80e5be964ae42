"""Tells whether anything expects a module to be called: a hook, a wrapper, or a replaced method."""

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.nn.modules import module as torch_module
from transformers.utils import output_capturing

HOOK_TABLES = ("_forward_hooks", "_forward_pre_hooks")


def hooks_everywhere() -> bool:
    return bool(torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks)


def watched(module: nn.Module) -> bool:
    """Whether a hook or a wrapper expects this module to be called, and to give all that it usually does."""
    return bool(
        hooks_everywhere() or module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    )


def call_is_plain(block: nn.Module) -> bool:
    """Whether calling a block only runs the `forward` that this package gave its class."""
    own, kind = vars(block), type(block)
    if own["_forward_pre_hooks"] or "forward" in own or own.get("_compiled_call_impl"):
        return False
    if own["_forward_hooks"] and (_collected() or not all(map(is_idle, own["_forward_hooks"].values()))):
        return False
    return kind.__call__ is nn.Module.__call__ and kind.forward is vars(kind).get("native_forward")


def _collected() -> Any:
    """The outputs that transformers is collecting now."""
    collector = getattr(output_capturing, "_active_collector", None)
    return ("unknown",) if collector is None else collector.get() or ()


def is_idle(hook: Callable[..., Any]) -> bool:
    """transformers hooks every attention module for good the first time that hidden states are asked for."""
    if getattr(hook, "__module__", None) != output_capturing.__name__:
        return False
    return all(key.endswith(("hidden_states", "hidden_states_layers")) for key in _collected())


def _package_of(function: Any) -> str:
    """Goes by where the code was defined, which `functools.wraps` does not disguise."""
    return getattr(function, "__globals__", {}).get("__name__", "").partition(".")[0]


def is_stock(function: Any) -> bool:
    # The `kernels` package wraps methods and functions, only to route calls to `_kernel_funcs`.
    if isinstance(function, nn.Module):
        return _package_of(type(function).forward) == "kernels" and not watched(function)
    if _package_of(function) == "kernels":
        return is_stock(getattr(function, "__wrapped__", None))
    return _package_of(function) in ("torch", "transformers", "torchapprox")
