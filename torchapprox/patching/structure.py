"""What the rest of the package asks about a model's modules."""

import inspect
import math
from collections.abc import Iterator
from typing import Any

import torch
from accelerate.utils import has_offloaded_params
from torch import nn
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from torchapprox.compat.accelerate_internals import FORWARD_ATTRIBUTES, offload_hook
from torchapprox.compat.transformers_internals import is_experts_forward
from torchapprox.nn.patches import CONV_TYPES
from torchapprox.nn.replacement import Replacement

LINEAR_TYPES = (nn.Linear, Conv1D)
LAYER_TYPES = (*LINEAR_TYPES, *CONV_TYPES)
REPLACEABLE = (*LAYER_TYPES, nn.Embedding)


def holds_replacements(model: nn.Module) -> bool:
    return any(isinstance(module, Replacement) for module in model.modules())


def output_heads(model: nn.Module) -> set[nn.Module]:
    """The output heads of the transformers models in `model`, with their submodules."""
    outputs = (part.get_output_embeddings() for part in model.modules() if isinstance(part, PreTrainedModel))
    return {part for head in outputs if isinstance(head, nn.Module) for part in head.modules()}


def widths(module: nn.Module) -> tuple[int, int]:
    """The input and output widths of a layer, or of the largest matrix that another module holds."""
    if isinstance(module, Conv1D):
        return module.nx, module.nf
    if isinstance(module, nn.Linear | Replacement):
        return module.in_features, module.out_features
    if isinstance(module, CONV_TYPES):
        return module.in_channels // module.groups * math.prod(module.kernel_size), module.out_channels
    shape = max(module.parameters(recurse=False), key=torch.numel).shape
    return shape[-1], shape[-2]


def layer_shape(module: nn.Module) -> tuple[int, int, bool]:
    """The widths of a layer or a table, and whether it has a bias."""
    return *widths(module), getattr(module, "bias", None) is not None


def plain_name(name: str) -> str:
    """A layer's name as it was before PEFT wrapped it."""
    return name.replace(".base_layer", "")


def is_llama4_experts_forward(function: Any) -> bool:
    """Whether `function` is Llama 4's, which takes one block of rows for each expert and no routing."""
    return (
        getattr(function, "__module__", None) == "transformers.models.llama4.modeling_llama4"
        and getattr(function, "__qualname__", None) == "Llama4TextExperts.forward"
        and [*inspect.signature(function).parameters] == ["self", "hidden_states"]
    )


def rebind_forward(module: nn.Module) -> None:
    """Call after changing a module's class: accelerate may have stored the old class's `forward` on it."""
    for name in FORWARD_ATTRIBUTES:
        kept = getattr(vars(module).get(name), "__func__", None)
        home = getattr(kept, "__globals__", {}).get("__name__", "")
        reads_stacks = kept is nn.MultiheadAttention.forward or is_llama4_experts_forward(kept)
        if home.startswith("torchapprox.") or reads_stacks or is_experts_forward(kept):
            vars(module)[name] = type(module).forward.__get__(module)


def running_device(module: nn.Module) -> torch.device:
    """The device that `module` runs on, judged by its first weight, which accelerate may have offloaded."""
    for part in module.modules():
        if has_offloaded_params(part):
            return torch.device(offload_hook(part).execution_device)
        for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False)):
            if not tensor.is_meta:
                return tensor.device
    return torch.device("cpu")


def outermost_pretrained(model: nn.Module) -> Iterator[PreTrainedModel]:
    """`model` if it is a transformers model, or else those that it wraps."""
    if isinstance(model, PreTrainedModel):
        yield model
    else:
        for child in model.children():
            yield from outermost_pretrained(child)
