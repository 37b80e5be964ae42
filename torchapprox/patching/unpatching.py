"""`unpatch`: an ordinary dense model again."""

import copy
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import nn
from transformers import PreTrainedModel

from torchapprox.blocks.fusion import unfuse
from torchapprox.compat.torch_internals import state_dict_hooks
from torchapprox.compat.transformers_internals import QUANTIZED_FLAG, use_eager_attention
from torchapprox.nn import ApproxLinear
from torchapprox.nn.building import stores_transposed
from torchapprox.nn.origin import (
    Origin,
    has_origin,
    make_dense,
    origin_of,
    resembles,
    set_origin,
)
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.config import configs_within, is_ours
from torchapprox.patching.select.selection import adapter_layers
from torchapprox.patching.structure import LINEAR_TYPES, outermost_pretrained, plain_name, rebind_forward
from torchapprox.patching.swap.layers import return_to_fused_path
from torchapprox.patching.swap.stacks import can_restack, restack, stacked_layers
from torchapprox.patching.swap.ties import adopt_ties, declared_embeddings, restore_ties, update_ties

Model = TypeVar("Model", bound=nn.Module)


def unpatch(model: Model) -> Model:
    """Give `model` dense layers again, with its own classes and attention, in place, and return it.

    The weights are rebuilt from the codes, so they keep the patch's rounding. A tied head is tied again.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"unpatch takes a torch.nn.Module, not a {type(model).__name__}")
    for part in outermost_pretrained(model):
        recover_origins(part)
    make_all_dense(model, "", False if adapter_layers(model) or _was_frozen_by_loop(model) else None)
    unfuse(model)
    for module in model.modules():
        _remove_traces(module)
    return model


def _was_frozen_by_loop(model: nn.Module) -> bool:
    """Whether a loop over `parameters()`, which skips replaced weights, froze the model after the patch."""
    if {parameter.requires_grad for parameter in model.parameters()} != {False}:
        return False
    return all(origin_of(each).others_trained for each in model.modules() if isinstance(each, Replacement))


def make_all_dense(model: nn.Module, note: str, trainable: bool | None = None) -> None:
    """Makes every replaced layer in `model` dense. A tied weight keeps its embedding's `requires_grad`.

    Each other weight gets `trainable`, or by default the flag that it had.
    """

    def wanted(layer: nn.Module) -> bool:
        if trainable is not None:
            return trainable
        # A layer that stayed exact still has its own flag.
        weight = layer._parameters.get("weight")
        return origin_of(layer).requires_grad if weight is None else weight.requires_grad

    module: Any
    for module in [each for each in model.modules() if can_restack(each)]:
        flags = {name: any(map(wanted, layers)) for name, layers in stacked_layers(module).items()}
        restack(module, note)
        for name, flag in flags.items():
            module._parameters[name].requires_grad_(flag)
    for module in list(model.modules()):
        if isinstance(module, Replacement):  # it may have become dense with one that shares its weight
            make_dense(module, note, trainable)
    for module in model.modules():  # PEFT reads this flag to transpose a merged weight
        if "fan_in_fan_out" in vars(module) and isinstance(
            base := getattr(module, "base_layer", None), LINEAR_TYPES
        ):
            module.fan_in_fan_out = stores_transposed(type(base))


def recover_origins(model: PreTrainedModel) -> None:
    """Gives an `Origin` to layers that lack one: those placed by hand, or pickled in format 1.

    It is read from a model of the same class and config, built on the meta device.
    """
    unknown = {
        plain_name(name): layer
        for name, layer in model.named_modules()
        if isinstance(layer, ApproxLinear) and not has_origin(layer)
    }
    if not unknown:
        return
    config = copy.deepcopy(model.config)
    use_eager_attention(config)
    with torch.device("meta"):
        empty = type(model)(config)
    modules = {plain_name(name): module for name, module in reversed(list(model.named_modules()))}
    dense = dict(empty.named_modules())
    names = {module: name for name, module in dense.items()}
    embeddings = declared_embeddings(empty)
    for name, layer in unknown.items():
        if isinstance(original := dense.get(name), LINEAR_TYPES):
            embedding = modules.get(names[embeddings[original]]) if original in embeddings else None
            tied = embedding if embedding is not None and resembles(layer, embedding) else None
            set_origin(layer, Origin.of(original, original is empty.get_output_embeddings(), tied))
    for name, part in dense.items():
        if isinstance(part, PreTrainedModel) and isinstance(own := modules.get(name), PreTrainedModel):
            adopt_ties(own, part)
    with ExitStack() as undo:
        update_ties(model, undo)
        undo.pop_all()


def _remove_traces(module: Any) -> None:
    return_to_fused_path(module)
    rebind_forward(module)
    if isinstance(module, PreTrainedModel):
        restore_ties(module)
        if is_ours(getattr(getattr(module, "hf_quantizer", None), "quantization_config", None)):
            for name in ("hf_quantizer", "quantization_method", "is_quantized"):
                vars(module).pop(name, None)
        for config in configs_within(module.config):
            if is_ours(vars(config).get("quantization_config")):
                del config.quantization_config
                vars(config).pop(QUANTIZED_FLAG, None)
    for name in [name for name in vars(module) if name.startswith("_torchapprox")]:
        del vars(module)[name]
    for table, key, hook in state_dict_hooks(module):
        if getattr(hook, "__module__", "").startswith("torchapprox."):
            del table[key]
