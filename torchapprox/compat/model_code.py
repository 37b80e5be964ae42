"""The private names that native blocks read, in torch, transformers and its optional `kernels` package.

Where one is missing, the answer is the one that makes a block run on its modules.
"""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from torch import nn
from torch.nn.modules import module as torch_module

try:
    from transformers.utils import output_capturing
except ImportError:
    output_capturing = None  # type: ignore[assignment]

CALL_METHODS = tuple(name for name in ("__call__", "_call_impl") if hasattr(nn.Module, name))
# Keys in a module's `__dict__`.
HOOK_TABLES = FORWARD_HOOKS, PRE_HOOKS = "_forward_hooks", "_forward_pre_hooks"
COMPILED_CALL = "_compiled_call_impl"  # set by `module.compile()`
KERNEL_FUNCTIONS = "_kernel_funcs"  # the functions that `kernels` may swap in this module's `forward`
# A key in a config's `__dict__`.
ATTENTION_NAME = "_attn_implementation_internal"
WHISPER_WARPING = "_dynamic_time_warping"  # a function in the file of Whisper's `generate`
EXPERT_GATE, GATE_HOME = "_apply_gate", "transformers.integrations.moe"  # a method, and its default's file
# What plain gated experts have in their `__dict__`.
EXPERT_SETTINGS = {"has_gate": True, "has_bias": False, "has_post_expert_norm": False, EXPERT_GATE: None}


def has_global_hooks() -> bool:
    hooks = vars(torch_module)
    return bool(hooks.get("_global_forward_hooks", True) or hooks.get("_global_forward_pre_hooks", True))


def collected_outputs() -> Collection[str]:
    """The names of the intermediate outputs, such as "attentions", that transformers is collecting now."""
    collector = getattr(output_capturing, "_active_collector", None)
    return ("unknown",) if collector is None else collector.get() or ()


def is_collecting_hook(hook: Callable[..., Any]) -> bool:
    """Whether this is one of the hooks that transformers leaves on a model after it has collected outputs."""
    return output_capturing is not None and getattr(hook, "__module__", None) == output_capturing.__name__


def block_class_names(model: nn.Module) -> Collection[str]:
    return vars(model).get("_no_split_modules") or ()


def function_inside(module: nn.Module) -> Any:
    """The function that `kernels` has wrapped in a module, so that it can be swapped. None for any other."""
    forward = type(module).forward
    if not getattr(forward, "__globals__", {}).get("__name__", "").startswith("kernels."):
        return None
    return inspect.getclosurevars(forward).nonlocals.get("func")
