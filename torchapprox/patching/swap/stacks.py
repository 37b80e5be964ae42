"""Splits the stacked weights of experts and of torch's attention into linear layers, and joins them again."""

import functools
from collections import ChainMap, Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from accelerate.utils import align_module_device, has_offloaded_params
from torch import Tensor, nn

from torchapprox.compat.accelerate_internals import HOOK_ATTRIBUTES, offload_hook, unhooked_forward
from torchapprox.nn import ApproxLinear
from torchapprox.nn.marks import mark_of, set_mark
from torchapprox.patching.structure import holds_replacements, rebind_forward, running_device
from torchapprox.patching.swap.attention import is_stacked_attention, unstacked_attention
from torchapprox.patching.swap.experts import are_stacked_experts, unstacked_experts
from torchapprox.patching.swap.unstacked import Unstacked

_HIDDEN_LAYERS = "_torchapprox_layers"  # of a module that only appears stacked
_Layers = dict[str, list[Any]]  # by their stack's name


def _kind(module: nn.Module) -> Any:
    """The class that the module has while it is unstacked."""
    kind: type = type(module)
    if isinstance(module, Unstacked):
        return kind
    return unstacked_attention(kind) if isinstance(module, nn.MultiheadAttention) else unstacked_experts(kind)


def stack_names(module: nn.Module) -> tuple[str, ...]:
    return _kind(module).stack_names(module)


def stacked_layers(module: Any) -> _Layers:
    """The layers of a module that `can_restack`."""
    return vars(module).get(_HIDDEN_LAYERS) or {name: module.layers_of(name) for name in stack_names(module)}


def stacked_modules(model: nn.Module) -> list[nn.Module]:
    """The modules of `model` that can be unstacked. Not those under an adapter, which reads the stacks."""
    holders = Counter(id(each) for module in model.modules() for each in module._parameters.values())

    def has_own_stacks(module: nn.Module) -> bool:
        stacks = [module._parameters.get(name) for name in stack_names(module)]
        dimensions = 2 if isinstance(module, nn.MultiheadAttention) else 3
        return all(
            type(each) is nn.Parameter
            and each.ndim == dimensions
            and each.is_floating_point()
            and holders[id(each)] == 1
            for each in stacks
        )

    return [
        module
        for name, module in model.named_modules()
        if (are_stacked_experts(module) or is_stacked_attention(module))
        and getattr(unhooked_forward(module), "__func__", None) is type(module).forward
        and has_own_stacks(module)
        and not {"base_layer", "modules_to_save", "original_module"} & {*name.split(".")}
    ]


@contextmanager
def unstacking(model: nn.Module) -> Iterator[None]:
    """Within the context, each matrix of a stack is an `nn.Linear` whose weight is a view of it.

    Afterwards, a module in which no layer was replaced gets its stacked parameters back.
    """
    # Caching a module's stacks means that each is read from disk once, not once for each layer.
    read = functools.lru_cache(maxsize=2)(lambda module, name: offload_hook(module).weights_map[name])
    before = {}
    try:
        for module in stacked_modules(model):
            before[module] = dict(module._parameters)
            _open(module, {name: _views(module, name, read) for name in stack_names(module)})
        yield
    finally:
        for module, parameters in before.items():
            if holds_replacements(module):
                _release_stacks(module)
            elif isinstance(module, Unstacked):
                _close(module, parameters)


class _OffloadedMatrix(Mapping):
    """accelerate's `weights_map` for one layer whose stack is offloaded."""

    def __init__(self, read: Callable[..., Tensor], module: Any, name: str, index: int) -> None:
        self._read, self._module, self._name, self._index = read, module, name, index

    def __getitem__(self, key: str) -> Tensor:
        module, name = self._module, self._name
        return _kind(module).matrices(module, name, self._read(module, name))[self._index]

    def __iter__(self) -> Iterator[str]:
        yield "weight"

    def __len__(self) -> int:
        return 1


def _views(module: Any, name: str, read: Callable[..., Tensor]) -> list[nn.Module]:
    stack, layers = module._parameters[name], []
    for index, weight in enumerate(_kind(module).matrices(module, name, stack.detach())):
        layer: nn.Module = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
        layer.weight = nn.Parameter(weight, stack.requires_grad)
        if has_offloaded_params(module):
            values = _OffloadedMatrix(read, module, name, index)
            add_hook_to_module(
                layer, AlignDevicesHook(offload_hook(module).execution_device, True, False, values)
            )
        layers.append(layer.train(module.training))
    return layers


def _each_layer(module: Any) -> list[Any]:
    return [layer for layers in stacked_layers(module).values() for layer in layers]


def _release_stacks(module: Any) -> None:
    """Gives each layer that stays dense its own copy, since a view would keep the whole stack in memory."""
    vars(module).pop("_torchapprox_mark", None)
    for layer in _each_layer(module):
        if not isinstance(layer, ApproxLinear):
            with align_module_device(layer):
                weight = nn.Parameter(layer.weight.detach().clone().contiguous(), layer.weight.requires_grad)
            for name in HOOK_ATTRIBUTES:
                vars(layer).pop(name, None)
            layer.weight = weight


def _open(module: Any, stacks: _Layers) -> None:
    """Replaces the module's stacked parameters with their layers."""
    kind = _kind(module)
    children: dict[str, nn.Module] = {}
    for name, layers in stacks.items():
        del module._parameters[name]
        children |= kind.children_for(name, layers)
    children |= module._modules
    module._modules.clear()
    module._modules.update(children)
    _set_class(module, kind)


def _close(module: Any, parameters: dict[str, Any]) -> None:
    """Removes the module's layers, and gives it these parameters and its own class."""
    if note := next(filter(None, map(mark_of, _each_layer(module))), None):
        set_mark(module, note)
    for name, layers in stacked_layers(module).items():
        for child in module.children_for(name, layers):
            del module._modules[child]
    module._parameters.clear()
    module._parameters.update(parameters)
    _set_class(module, module.stacked_class)


def _set_class(module: Any, kind: type[nn.Module]) -> None:
    module.__class__ = kind
    rebind_forward(module)


def _close_on(module: Any, stacks: dict[str, Tensor]) -> None:
    """`_close` with new stacks, which are frozen."""
    parameters = {name: nn.Parameter(values, False) for name, values in stacks.items()} | module._parameters
    _close(module, {name: parameters[name] for name in module.in_order(parameters)})


@torch.inference_mode(False)
def restack(module: Any, note: str) -> None:
    """Gives `module` stacked parameters again, rebuilt from its layers and frozen."""
    stacks = {
        name: _kind(module).stacked(module, name, each) for name, each in stacked_layers(module).items()
    }
    if vars(module).pop(_HIDDEN_LAYERS, None) is None:
        _close_on(module, stacks)
    else:
        # In place, because the caller of `appearing_stacked` may be iterating over the parameters.
        for name, values in stacks.items():
            module._parameters[name].data = values
    if has_offloaded_params(module):
        offload_hook(module).weights_map = ChainMap(stacks, offload_hook(module).weights_map)
    set_mark(module, note)


def can_restack(module: nn.Module) -> bool:
    return isinstance(module, Unstacked) or _HIDDEN_LAYERS in vars(module)


@contextmanager
def appearing_stacked(model: nn.Module) -> Iterator[None]:
    """Within the context, modules show the dense model's stacked parameters, for PEFT to match against.

    The parameters have the right shapes, but no values unless `restack` is called.
    """
    modules = [module for module in model.modules() if isinstance(module, Unstacked)]
    for module in modules:
        stacks, shaped = stacked_layers(module), {}
        for name, layers in stacks.items():
            one = torch.empty((), dtype=layers[0].weight.dtype, device=running_device(layers[0]))
            shaped[name] = one.expand(module.stack_shape(module, layers))
        _close_on(module, shaped)
        vars(module)[_HIDDEN_LAYERS] = stacks
    try:
        yield
    finally:
        for module in modules:
            if can_restack(module):
                vars(module).pop("_torchapprox_mark", None)
                _open(module, vars(module).pop(_HIDDEN_LAYERS))
