"""Lets a patched model load a state dict in which a different set of layers was replaced."""

from collections import defaultdict
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from torchapprox.compat.old_formats import adapter_copies_with_codes
from torchapprox.compat.torch_internals import state_dict_hooks
from torchapprox.nn import ApproxLinear
from torchapprox.nn.building import stores_transposed
from torchapprox.nn.header import Header
from torchapprox.nn.loading import LOADED, WITH_SHARERS
from torchapprox.nn.origin import make_dense, origin_of, sharers
from torchapprox.nn.replacement import Replacement
from torchapprox.nn.schemes import scheme_for
from torchapprox.patching.structure import REPLACEABLE, layer_shape, running_device
from torchapprox.patching.swap.layers import empty_replacement, swap
from torchapprox.patching.swap.stacks import restack, stacked_layers, unstacking
from torchapprox.patching.swap.ties import follows_loads
from torchapprox.patching.swap.tripwire import refuse_dense, set_tripwires
from torchapprox.patching.swap.unstacked import Unstacked


def follow_loaded_states(model: nn.Module) -> None:
    if not any(hook is _follow_state for *_, hook in state_dict_hooks(model)):
        model.register_load_state_dict_pre_hook(_follow_state)
        model.register_state_dict_post_hook(separate_shared_codes)


def separate_shared_codes(model: nn.Module, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    """Puts copies in a state dict where a table has its head's tensors, since safetensors refuses those."""
    seen = set()
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, Replacement) and (
            isinstance(module, nn.Embedding) or origin_of(module).is_head
        ):
            for own, tensor in module._held().items():
                key = f"{prefix}{name}.{own}"
                # With `keep_vars` the state holds the buffer itself, and is to keep it.
                if id(tensor) in seen and state.get(key, tensor) is not tensor:
                    state[key] = state[key].clone()
                seen.add(id(tensor))


@torch.inference_mode(False)
def _follow_state(model: nn.Module, state: dict[str, Any], prefix: str, *rest: Any) -> None:
    """Runs before `load_state_dict`, and makes each layer replaced or dense as it is in the state."""
    _rebuild_adapter_copies(model, state, prefix)
    own = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    headers = {key.removesuffix(".header"): value for key, value in own.items() if key.endswith(".header")}
    modules = list(model.named_modules(remove_duplicate=False))
    # A state with no replaced layer is normally a dense model's, and is refused before any of it loads. But
    # if only heads, tables, experts, convolutions or subclasses are dense in it, it may come from an adapter
    # or from an earlier release's patch, and loads.
    for name, module in modules if not headers else ():
        if _replaced_ordinary_layer(module):
            refuse_dense(own.get(f"{name}.weight"), f"{prefix}{name}.weight")
    for name, module in modules:
        _make_dense_as_saved(module, own, f"{name}." if name else "")
    _replace_as_saved(model, headers)
    _mark_whole_ties(model, state, prefix)


def _mark_whole_ties(model: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Tells the modules that share a weight if `state` has all of them, so each loads as it was saved."""
    names: dict[nn.Module, list[str]] = defaultdict(list)
    for name, module in model.named_modules(remove_duplicate=False):
        names[module].append(f"{prefix}{name}.")
    for module in [each for each in names if isinstance(each, nn.Embedding)]:
        group = sharers(module)
        if len(group) > 1 and all(
            any(f"{name}header" in state for name in names.get(each, ()))
            for each in group
            if isinstance(each, Replacement)
        ):
            for each in group:
                if isinstance(each, Replacement) or follows_loads(each):
                    state |= {name + WITH_SHARERS: True for name in names.get(each, ())}


def _rebuild_adapter_copies(model: nn.Module, state: dict[str, Any], prefix: str) -> None:
    """Turns the codes in a format 1 adapter into the dense weights that PEFT's `modules_to_save` expect."""
    for key, saved in adapter_copies_with_codes(state).items():
        scheme = scheme_for(Header.from_tensor(state.pop(f"{saved}header")))
        if missing := [name for name in scheme.spec() if saved + name not in state]:
            raise ValueError(f"the adapter lacks {saved}{missing[0]}")
        tensors = {name: state.pop(saved + name) for name in scheme.spec()}
        scheme.adopt(tensors)
        copy = model.get_submodule(key.removeprefix(prefix).removesuffix(".weight"))
        state[key] = scheme.dense(tensors).T if stores_transposed(type(copy)) else scheme.dense(tensors)


def _replaced_ordinary_layer(module: nn.Module) -> bool:
    """Whether it replaced an ordinary linear layer: not a head, nor a subclass with its own `forward`."""
    origin = origin_of(module)
    plain = origin.kind.forward in (nn.Linear.forward, Conv1D.forward)
    return isinstance(module, ApproxLinear) and plain and not origin.is_head


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    return isinstance(value, Tensor) and value.shape == shape


def _make_dense_as_saved(module: Any, state: dict[str, Any], prefix: str) -> None:
    """Makes a replaced layer, or a module's stacks, dense if the state holds dense weights for it."""
    if isinstance(module, Unstacked):
        stacks = stacked_layers(module)
        shapes = {name: module.stack_shape(module, layers) for name, layers in stacks.items()}
        if all(_has_shape(state.get(prefix + name), shape) for name, shape in shapes.items()):
            restack(module, LOADED)
            for name, layers in stacks.items():
                module.get_parameter(name).requires_grad_(origin_of(layers[0]).requires_grad)
    elif isinstance(module, Replacement):
        origin, saved = origin_of(module), state.get(prefix + "weight")
        shape = module._scheme.header.weight_shape
        if _has_shape(saved, shape[::-1] if stores_transposed(origin.kind) else shape):
            make_dense(module, LOADED)


def _replace_as_saved(model: nn.Module, headers: dict[str, Tensor]) -> None:
    """Puts an empty replacement wherever the state has a replaced layer and `model` a dense one."""
    modules = dict(model.named_modules())
    if all(isinstance(modules.get(name), Replacement) for name in headers):
        return
    with unstacking(model), ExitStack() as undo:
        empty: dict[str, Replacement] = {}
        for name, dense in model.named_modules():
            if name in headers and isinstance(dense, REPLACEABLE) and not isinstance(dense, Replacement):
                header = Header.from_tensor(headers[name])
                if (header.in_features, header.out_features, header.bias) == layer_shape(dense):
                    empty[name] = empty_replacement(dense, header, running_device(dense), dense.weight.dtype)
        swap(model, empty, undo)
        undo.pop_all()
    set_tripwires(model)
