"""accelerate's private names: what it leaves on a module that it places on a device or offloads.

If they change, a hooked layer looks like one whose `forward` was replaced. It stays exact, and is reported.
"""

from typing import Any

from torch import nn

from torchapprox.compat.missing import MissingInternal

_HOOK, _OLD_FORWARD = "_hf_hook", "_old_forward"
# The attributes that may hold a module's bound `forward`, and all that accelerate adds.
FORWARD_ATTRIBUTES = (_OLD_FORWARD, "forward")
HOOK_ATTRIBUTES = frozenset({_HOOK, *FORWARD_ATTRIBUTES})


def hook_of(module: nn.Module) -> Any:
    """accelerate's hook on the module, or None."""
    return vars(module).get(_HOOK)


def offload_hook(module: nn.Module) -> Any:
    """The hook of a module that is known to be offloaded. It has the weights and the device to run on."""
    if (hook := hook_of(module)) is None:
        raise MissingInternal.of("accelerate", _HOOK, "read offloaded weights")
    return hook


def unhooked_forward(module: nn.Module) -> Any:
    """The `forward` that the module's hook calls, or its own if it has no hook."""
    return vars(module).get(_OLD_FORWARD, module.forward)
