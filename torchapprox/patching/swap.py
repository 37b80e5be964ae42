"""Put replacements in their layers' places, in a way that can be undone."""

import re
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from torch import nn
from transformers import PreTrainedModel

from torchapprox.nn import ApproxLinear
from torchapprox.patching.modules import plain_name, running_device

# Saved under each replaced layer's `weight`. No dense layer has this shape, so a loader that does not know
# the format stops at it, where it would have filled a missing weight with random numbers.
TRIPWIRE = b"import torchapprox to load this layer"

_HOOK_TABLES = (
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_backward_pre_hooks",
    "_backward_hooks",
    "_is_full_backward_hook",
)


def swap(model: nn.Module, replacements: Mapping[str, ApproxLinear], undo: ExitStack) -> None:
    """Replace the named layers wherever `model` holds them. Closing `undo` puts everything back."""
    by_original = {model.get_submodule(name): layer for name, layer in replacements.items()}
    for original, layer in by_original.items():
        _inherit(layer, original, undo)
    for parent in list(model.modules()):
        for name, child in list(parent._modules.items()):
            if child in by_original:
                assign(parent._modules, name, by_original[child], undo)
    for module in model.modules():
        if isinstance(module, PreTrainedModel):
            _untie(module, undo)
        elif isinstance(module, nn.TransformerEncoder | nn.TransformerEncoderLayer):
            _leave_fused_path(module, undo)


def assign(table: dict[str, Any], key: str, value: Any, undo: ExitStack) -> None:
    """`table[key] = value`, until `undo` is closed."""
    if key in table:
        undo.callback(table.__setitem__, key, table[key])
    else:
        undo.callback(table.pop, key, None)
    table[key] = value


def set_tripwire(layer: ApproxLinear) -> None:
    """Make `layer` write the tripwire into every state dict, and step over it when it loads one."""
    layer.register_state_dict_post_hook(_write_tripwire)
    layer.register_load_state_dict_pre_hook(_drop_tripwire)


def _write_tripwire(layer: nn.Module, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    state[prefix + "weight"] = torch.tensor(list(TRIPWIRE), dtype=torch.uint8, device="cpu")


def _drop_tripwire(layer: nn.Module, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    weight = state.pop(prefix + "weight", None)
    if weight is not None and weight.ndim != 1:
        raise ValueError(
            f"the state holds a dense {prefix}weight, but that layer is patched: load, then patch"
        )


def _inherit(layer: ApproxLinear, original: nn.Module, undo: ExitStack) -> None:
    layer.train(original.training)
    for table in _HOOK_TABLES:  # the two trade the very dicts, so that the user's handles still remove hooks
        empty = getattr(layer, table)
        setattr(layer, table, getattr(original, table))
        assign(vars(original), table, empty, undo)
    bias = original._parameters.get("bias")
    if bias is not None and not bias.is_meta:
        layer.bias = bias  # type: ignore[assignment]  # it may be tied, frozen or in an optimizer
    if hasattr(original, "_hf_hook") and (device := running_device(original)).type != "cpu":
        add_hook_to_module(layer, AlignDevicesHook(execution_device=device))


def _untie(model: PreTrainedModel, undo: ExitStack) -> None:
    """Keep `tie_weights` away from replaced heads."""
    weights = [
        f"{plain_name(name)}.weight"
        for name, module in model.named_modules()
        if isinstance(module, ApproxLinear)
    ]
    for attribute in ("_tied_weights_keys", "all_tied_weights_keys"):
        ties = getattr(model, attribute, None)
        if isinstance(ties, dict):
            kept = {
                target: source
                for target, source in ties.items()
                if not any(re.match(f"{target}|{source}", weight) for weight in weights)
            }
            assign(vars(model), attribute, kept, undo)


def _leave_fused_path(module: nn.Module, undo: ExitStack) -> None:
    """torch's encoder has a path that reads its layers' weights instead of calling them."""
    if any(isinstance(part, ApproxLinear) for part in module.modules()):
        switch = (
            "use_nested_tensor" if isinstance(module, nn.TransformerEncoder) else "activation_relu_or_gelu"
        )
        assign(vars(module), switch, False, undo)
