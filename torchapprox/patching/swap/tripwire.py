"""The tripwire: a short message that a state dict holds in place of each replaced weight."""

from typing import Any

import torch
from torch import nn

from torchapprox.compat.torch_internals import state_dict_hooks
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.swap.unstacked import Unstacked

# No dense weight has this shape, so a loader that does not know our format fails on it. If the key were
# simply missing, that loader would fill the weight with random numbers.
TRIPWIRE = b"import torchapprox to load this layer"


def replaced_weights(module: nn.Module) -> tuple[str, ...]:
    """The names of the dense module's parameters that `module` does not have."""
    if isinstance(module, Unstacked):
        return module.stack_names(module)
    return ("weight",) if isinstance(module, Replacement) else ()


def set_tripwires(model: nn.Module) -> None:
    """Adds hooks that write the tripwires into every state dict, and skip them when one is loaded."""
    for module in model.modules():
        if replaced_weights(module) and not any(
            hook is _write_tripwire for *_, hook in state_dict_hooks(module)
        ):
            module.register_state_dict_post_hook(_write_tripwire)
            module.register_load_state_dict_pre_hook(_drop_tripwire)


def _write_tripwire(module: nn.Module, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    for name in replaced_weights(module):
        state[prefix + name] = torch.tensor(list(TRIPWIRE), dtype=torch.uint8, device="cpu")


def _drop_tripwire(module: nn.Module, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    for name in replaced_weights(module):
        refuse_dense(state.pop(prefix + name, None), prefix + name)


def refuse_dense(weight: Any, key: str) -> None:
    """Raises if `weight`, which a state holds for a replaced weight, is not the tripwire."""
    if weight is not None and weight.ndim != 1:
        raise ValueError(f"the state holds a dense {key}, but that layer is patched: load, then patch")
