"""Decides from a model's structure which layers can be replaced, and gives a reason for each other one."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from accelerate.hooks import AlignDevicesHook
from accelerate.utils import has_offloaded_params
from torch import nn
from transformers.pytorch_utils import Conv1D

from torchapprox import ops
from torchapprox.blocks.modules.dense import InFloat32
from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.nn import LayerConfig
from torchapprox.nn.attention import SplitAttention
from torchapprox.nn.patches import CONV_TYPES
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.select.convolutions import conv_is_no_faster, conv_is_unsafe
from torchapprox.patching.select.subclasses import is_plain_product
from torchapprox.patching.structure import (
    LAYER_TYPES,
    LINEAR_TYPES,
    output_heads,
    plain_name,
    running_device,
    widths,
)

# Below this width, preparing a row costs about what its int8 product saves.
MIN_WIDTH = 256
# A layer with fewer outputs still gains if a wide sibling has already prepared its input, as long as it fills
# one panel of the kernel.
_FEWEST_OUTPUTS = 16
TOO_SMALL = f"too small to gain (under {MIN_WIDTH} wide)"
_PLAIN_FORWARDS = (nn.Linear.forward, Conv1D.forward, InFloat32.forward)
_ROUTER = "a router, whose error would change the choice of experts"


@dataclass
class Candidate:
    """A layer that may be replaced."""

    name: str
    linear: nn.Module
    settings: LayerConfig
    is_head: bool

    @property
    def is_conv(self) -> bool:
        return isinstance(self.linear, CONV_TYPES)

    @property
    def is_narrow(self) -> bool:
        """Whether it is too narrow alone. It is replaced only if a wide layer reads the same input."""
        return not self.is_conv and min(widths(self.linear)) < MIN_WIDTH


def select(model: nn.Module, config: ApproxConfig) -> tuple[list[Candidate], dict[str, str]]:
    """The layers that may be replaced, and by name the reason for leaving each of the others."""
    modules = dict(model.named_modules())
    layers = {name: module for name, module in modules.items() if isinstance(module, LAYER_TYPES)}
    tables = [plain_name(name) for name, module in modules.items() if isinstance(module, nn.Embedding)]
    _check_globs(config, [plain_name(name) for name in layers], tables)
    _check_loaded(layers)
    holders = defaultdict(list)
    for name, module in modules.items():
        for parameter in module.parameters(recurse=False):
            holders[id(parameter)].append(name)
    heads, adapters = output_heads(model), adapter_layers(model)

    candidates, left = [], {}
    for name, module in modules.items():
        if isinstance(module, Replacement):
            continue
        if name not in layers:
            if _holds_bare_matrix(module):
                left[name] = (
                    f"{type(module).__name__} multiplies by its own weights, not through a linear layer"
                )
            continue
        sharers = [other for other in holders[id(module._parameters.get("weight"))] if other != name]
        is_head = module in heads or any(isinstance(modules[other], nn.Embedding) for other in sharers)
        settings = config._for_layer(plain_name(name), is_head)
        parent = modules[name.rpartition(".")[0]]
        reason = (
            _unwanted(plain_name(name), config)
            or saved_by_others(name, parent, is_head, module in adapters)
            or (_ROUTER if _is_router(name, parent) else None)
            or _unsafe(module, parent)
            or (f"shares its weight with {sharers[0]}" if sharers and not is_head else None)
            or _no_faster(name, layers, settings)
        )
        if reason:
            left[name] = reason
        else:
            candidates.append(Candidate(name, module, settings, is_head))
    return candidates, left


def adapter_layers(model: nn.Module) -> set[nn.Module]:
    """The modules that PEFT added and trains."""
    return {
        part
        for module in model.modules()
        for name in getattr(type(module), "adapter_layer_names", ())
        if name in module._modules
        for part in module.get_submodule(name).modules()
    }


def _check_globs(config: ApproxConfig, names: list[str], tables: list[str]) -> None:
    for setting in ("include", "exclude", "overrides"):
        for glob in getattr(config, setting) or ():
            if not any(
                fnmatchcase(name, glob)
                for name in names + tables * (setting == "exclude" and bool(config.embeddings))
            ):
                hint = f"; a glob must match a whole name, such as {names[0]!r}" if names else ""
                raise ValueError(f"the glob {glob!r} in {setting} matches no linear layer{hint}")


def _check_loaded(layers: Mapping[str, nn.Module]) -> None:
    for name, layer in layers.items():
        if any(tensor.is_meta for tensor in layer.parameters(recurse=False)) and not has_offloaded_params(
            layer
        ):
            raise ValueError(
                f"{name} is on the meta device and has no weights: load the model, then patch it"
            )


def saved_by_others(name: str, parent: nn.Module, is_head_or_table: bool, in_adapter: bool) -> str | None:
    """Why the module must stay dense, if another library saves it without a record of the patch."""
    if in_adapter or not {"original_module", "token_adapter"}.isdisjoint(name.split(".")):
        return "part of an adapter"
    if is_head_or_table and plain_name(name) != name:
        return "an adapter's file holds the whole of a head or table that it targets"
    if any(kind.__module__.startswith("sentence_transformers.") for kind in type(parent).__mro__):
        return "sentence-transformers reloads it as a dense layer"
    return None


def _is_router(name: str, parent: nn.Module) -> bool:
    own_name = plain_name(name).rpartition(".")[2]
    beside_experts = any("expert" in sibling for sibling in parent._modules if sibling != own_name)
    return (
        "router" in own_name
        or (own_name == "gate" and beside_experts)
        or type(parent).__name__.endswith(("Router", "Gating"))
    )


def _holds_bare_matrix(module: nn.Module) -> bool:
    """Whether `module` has a large weight matrix, or a stack of them, as fused experts do."""
    if isinstance(module, nn.Embedding | nn.EmbeddingBag | nn.ConvTranspose1d):
        return False
    return any(
        not nn.parameter.is_lazy(parameter)
        and parameter.ndim in (2, 3)
        and min(parameter.shape[-2:]) >= MIN_WIDTH
        and "embed" not in name
        for name, parameter in module.named_parameters(recurse=False)
    )


def excluded(name: str, config: ApproxConfig) -> str | None:
    return next((f"excluded by {glob!r}" for glob in config.exclude if fnmatchcase(name, glob)), None)


def _unwanted(name: str, config: ApproxConfig) -> str | None:
    if reason := excluded(name, config):
        return reason
    if config.include is not None and not any(fnmatchcase(name, glob) for glob in config.include):
        return "not in include"
    return None


def _unsafe(layer: nn.Module, parent: nn.Module) -> str | None:
    """Why a replacement might not compute what `layer` does."""
    if isinstance(parent, nn.MultiheadAttention) and not isinstance(parent, SplitAttention):
        return "its MultiheadAttention has a forward of its own, shared weights or an adapter"
    if reason := altered(layer):
        return reason
    if extra := (layer._parameters.keys() | layer._buffers.keys() | layer._modules.keys()) - {
        "weight",
        "bias",
    }:
        return f"it holds more than a weight and a bias ({', '.join(sorted(extra))})"
    if isinstance(layer, CONV_TYPES):
        return conv_is_unsafe(layer)
    if type(layer).forward not in _PLAIN_FORWARDS and not is_plain_product(layer):
        return f"{type(layer).__name__} has a forward of its own"
    return None


def altered(layer: nn.Module) -> str | None:
    """How a layer or a table differs from its class, in its `forward` or in its weight."""
    if _has_own_forward(layer):
        return "its forward has been replaced"
    weight = layer._parameters.get("weight")
    if weight is None:
        return "its weight is computed on each call (pruned or parametrized)"
    if type(weight) is not nn.Parameter or not weight.is_floating_point() or weight.is_sparse:
        return f"its weight is not a plain real tensor ({type(weight).__name__}, {weight.dtype})"
    return None


def _has_own_forward(layer: nn.Module) -> bool:
    """Whether the instance's `forward` was replaced. accelerate's, and what it leaves, do not count."""
    if "forward" not in vars(layer) or isinstance(hook_of(layer), AlignDevicesHook):
        return False
    return getattr(layer.forward, "__func__", None) is not type(layer).forward


def _may_share_input(name: str, layers: Mapping[str, nn.Module]) -> bool:
    """Whether a narrow layer has a wide sibling of the same input width. Not a `gate`, which may route."""
    (parent, _, own_name), (inputs, outputs) = plain_name(name).rpartition("."), widths(layers[name])
    if not MIN_WIDTH > outputs >= _FEWEST_OUTPUTS or own_name == "gate":
        return False
    siblings = (
        widths(layer)
        for other, layer in layers.items()
        if plain_name(other).rpartition(".")[0] == parent and isinstance(layer, LINEAR_TYPES)
    )
    return any(sibling[0] == inputs and min(sibling) >= MIN_WIDTH for sibling in siblings)


def _no_faster(name: str, layers: Mapping[str, nn.Module], settings: LayerConfig) -> str | None:
    if isinstance(layer := layers[name], CONV_TYPES):
        return conv_is_no_faster(layer, settings)
    if min(widths(layer)) < MIN_WIDTH and not (settings.residue == "int8" and _may_share_input(name, layers)):
        return TOO_SMALL
    device = running_device(layer)
    if settings.residue == "int8" and not ops.has_quick_int8(device):
        return f"no quick int8 product on this {device.type} device"
    return None
