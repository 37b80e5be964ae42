"""Splits the stacked weights of a mixture of experts into one linear layer for each expert, and back."""

import functools
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from accelerate.utils import align_module_device, has_offloaded_params
from torch import Tensor, nn

from torchapprox.compat.accelerate_internals import HOOK_ATTRIBUTES, offload_hook, unhooked_forward
from torchapprox.compat.transformers_internals import (
    activate_expert,
    has_standard_experts,
    mark_initialized,
    normalize_expert,
)
from torchapprox.nn import ApproxLinear
from torchapprox.nn.lazy_weight import LazyWeight
from torchapprox.nn.marks import mark_of, set_mark
from torchapprox.patching.structure import (
    holds_replacements,
    is_llama4_experts_forward,
    rebind_forward,
    running_device,
)


@mark_initialized  # transformers' initialisers take it for that parameter
class ExpertStack(nn.ModuleList):
    """The list of layers that replaces one (experts, out, in) parameter."""


@mark_initialized
class Unstacked(nn.Module):
    """A mixin for a class of experts whose weights have been split into layers.

    Its `forward` computes what transformers' `use_experts_implementation` specifies.
    """

    stacked_class: type[nn.Module]

    def forward(self: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor) -> Tensor:
        """Takes (tokens, width) rows, and each token's experts and their weights, both (tokens, k)."""
        first, second = stack_names(self)
        choices, weights = top_k_index.flatten(), top_k_weights.flatten()
        experts = torch.arange(len(self._modules[first]) + 1, device=choices.device)
        ordered, slots = choices.sort(stable=True)
        counts = torch.searchsorted(ordered, experts.to(ordered.dtype)).diff().tolist()
        total = torch.zeros_like(hidden_states, dtype=torch.promote_types(hidden_states.dtype, torch.float32))
        # An index past the last expert means no expert.
        for expert, own in enumerate(slots.split([*counts, len(slots) - sum(counts)])[:-1]):
            if not torch.compiler.is_compiling() and not len(own):
                continue
            tokens = own // top_k_index.shape[-1]
            rows = self._project(first, expert, hidden_states.index_select(0, tokens))
            rows = self._project(second, expert, activate_expert(self, rows))
            rows = normalize_expert(self, rows, choices[own])
            total.index_add_(0, tokens, (rows * weights[own, None]).to(total.dtype))
        return total.to(hidden_states.dtype)

    def _project(self, name: str, expert: int, rows: Tensor) -> Tensor:
        rows = getattr(self, name)[expert](rows)
        return rows + getattr(self, f"{name}_bias")[expert] if self.has_bias else rows

    def __reduce_ex__(self, protocol: Any) -> Any:
        return new_unstacked, (self.stacked_class,), self.__getstate__()


class _UnstackedLlama4(Unstacked):
    """Llama 4 gives every token to every expert, as a row of zeros where the router chose another."""

    has_gate, has_bias, is_transposed = True, False, True

    def forward(self: Any, hidden_states: Tensor) -> Tensor:  # type: ignore[override]
        """Takes (experts · tokens, width) rows. With no bias, zeros give zeros, so they are skipped."""
        blocks = hidden_states.reshape(len(self.down_proj), -1, hidden_states.shape[-1])
        outputs = []
        for block, gate_up, down in zip(blocks, self.gate_up_proj, self.down_proj, strict=True):
            tokens, output = block.any(-1).nonzero().flatten(), torch.zeros_like(block)
            if torch.compiler.is_compiling() or len(tokens):
                gate, up = gate_up(block.index_select(0, tokens)).chunk(2, dim=-1)
                output.index_copy_(0, tokens, down(up * self.act_fn(gate)).to(output.dtype))
            outputs.append(output)
        return torch.cat(outputs)


@functools.cache
def _unstacked_class(stacked: Any) -> type[nn.Module]:
    mixin = _UnstackedLlama4 if is_llama4_experts_forward(stacked.forward) else Unstacked
    return type(stacked.__name__, (mixin, stacked), {"stacked_class": stacked})


def new_unstacked(stacked: type) -> nn.Module:
    """Creates an empty instance when unpickling, since a pickle cannot name a class made at run time."""
    return object.__new__(_unstacked_class(stacked))


def _layout(experts: Any) -> Any:
    """What has the experts' `has_gate` and `is_transposed`. Llama 4's own class does not state them."""
    return experts if hasattr(experts, "has_gate") else _UnstackedLlama4


def stack_names(experts: Any) -> tuple[str, str]:
    return "gate_up_proj" if _layout(experts).has_gate else "up_proj", "down_proj"


def stacked_experts(model: nn.Module) -> list[nn.Module]:
    """The modules of `model` that can be unstacked. Not those under an adapter, which reads the stacks."""
    return [
        module
        for name, module in model.named_modules()
        if _keeps_contract(module)
        and not {"base_layer", "modules_to_save", "original_module"} & {*name.split(".")}
    ]


def _keeps_contract(module: Any) -> bool:
    if not (has_standard_experts(module) or is_llama4_experts_forward(type(module).forward)):
        return False
    forward = unhooked_forward(module)
    stacks = [module._parameters.get(name) for name in stack_names(module)]
    return getattr(forward, "__func__", None) is type(module).forward and all(
        type(stack) is nn.Parameter and stack.ndim == 3 and stack.is_floating_point() for stack in stacks
    )


@contextmanager
def unstacking(modules: list[Any]) -> Iterator[None]:
    """Within the context, each expert is an `nn.Linear` whose weight is a view of its stack.

    Afterwards, a module in which no layer was replaced gets its stacked parameters back.
    """
    # A module has two stacks. Caching both means each is read from disk once, not once for each expert.
    read = functools.lru_cache(maxsize=2)(lambda module, name: offload_hook(module).weights_map[name])
    before = {}
    try:
        for module in modules:
            before[module] = dict(module._parameters)
            _open(module, {name: _views(module, name, read) for name in stack_names(module)})
        yield
    finally:
        for module, parameters in before.items():
            if holds_replacements(module):
                _release_stacks(module)
            elif isinstance(module, Unstacked):
                _close(module, parameters)


class _OffloadedExpert(Mapping):
    """accelerate's `weights_map` for one expert whose stack is offloaded."""

    def __init__(self, read: Any, module: Any, name: str, expert: int) -> None:
        self._read, self._module, self._name, self._expert = read, module, name, expert

    def __getitem__(self, key: str) -> Tensor:
        return _as_out_in(self._module, self._read(self._module, self._name))[self._expert]

    def __iter__(self) -> Iterator[str]:
        yield "weight"

    def __len__(self) -> int:
        return 1


def _as_out_in(module: Any, stack: Tensor) -> Tensor:
    return stack.mT if _layout(module).is_transposed else stack


def _views(module: Any, name: str, read: Any) -> ExpertStack:
    stack, layers = module._parameters[name], ExpertStack()
    for expert, weight in enumerate(_as_out_in(module, stack.detach())):
        layer = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
        layer.weight = nn.Parameter(weight, stack.requires_grad)
        if has_offloaded_params(module):
            values = _OffloadedExpert(read, module, name, expert)
            add_hook_to_module(
                layer, AlignDevicesHook(offload_hook(module).execution_device, True, False, values)
            )
        layers.append(layer)
    return layers.train(module.training)


def _release_stacks(module: Any) -> None:
    """Gives each expert that stays dense its own copy, since a view would keep the whole stack in memory."""
    vars(module).pop("_torchapprox_mark", None)
    for layer in _layers(module):
        if not isinstance(layer, ApproxLinear):
            with align_module_device(layer):
                weight = nn.Parameter(layer.weight.detach().clone().contiguous(), layer.weight.requires_grad)
            for name in HOOK_ATTRIBUTES:
                vars(layer).pop(name, None)
            layer.weight = weight


def _layers(module: Any) -> list[Any]:
    return [layer for name in stack_names(module) for layer in module._modules[name]]


def _open(module: Any, stacks: dict[str, Any]) -> None:
    """Replaces the module's stacked parameters with lists of layers."""
    for name, stack in stacks.items():
        del module._parameters[name]
        module._modules[name] = stack
    stacked: type = type(module)
    _set_class(module, _unstacked_class(stacked))


def _close(module: Any, parameters: dict[str, Any]) -> None:
    """Removes the module's lists of layers, and gives it these parameters and its own class."""
    if note := next(filter(None, map(mark_of, _layers(module))), None):
        set_mark(module, note)
    for name in stack_names(module):
        del module._modules[name]
    module._parameters.clear()
    module._parameters.update(parameters)
    _set_class(module, module.stacked_class)


def _set_class(module: Any, kind: type[nn.Module]) -> None:
    module.__class__ = kind
    rebind_forward(module)


def _close_on(module: Any, stacks: dict[str, nn.Parameter]) -> None:
    """`_close` with new stacks, keeping transformers' order of parameters."""
    parameters = stacks | module._parameters
    _close(module, {name: parameters[name] for name in sorted(parameters, key=lambda n: ("down" in n, n))})


@torch.inference_mode(False)
def restack(module: Any, note: str) -> None:
    """Gives `module` stacked parameters again, rebuilt from its layers and frozen."""
    if isinstance(module, Unstacked):
        _close_on(
            module,
            {name: _parameter(_stacked(module, module._modules[name])) for name in stack_names(module)},
        )
    else:
        # In place, because the caller of `appearing_stacked` may be iterating over the parameters.
        for name, layers in vars(module).pop("_torchapprox_layers").items():
            module._parameters[name].data = _stacked(module, layers)
    if has_offloaded_params(module):
        stacks = {name: module._parameters[name].data for name in stack_names(module)}
        offload_hook(module).weights_map = ChainMap(stacks, offload_hook(module).weights_map)
    set_mark(module, note)


def can_restack(module: nn.Module) -> bool:
    return isinstance(module, Unstacked) or "_torchapprox_layers" in vars(module)


def _parameter(values: Tensor) -> nn.Parameter:
    return nn.Parameter(values, requires_grad=False)


def stack_shape(module: Any, layers: Any) -> tuple[int, int, int]:
    outputs, inputs = layers[0].weight.shape
    return (len(layers), inputs, outputs) if _layout(module).is_transposed else (len(layers), outputs, inputs)


def _empty(module: Any, layers: Any, shape: tuple[int, ...]) -> Tensor:
    return torch.empty(shape, dtype=layers[0].weight.dtype, device=running_device(layers))


def _stacked(module: Any, layers: Any) -> Tensor:
    stack = _empty(module, layers, stack_shape(module, layers))
    for place, layer in zip(_as_out_in(module, stack), layers, strict=True):
        with align_module_device(layer):
            place.copy_(layer.weight.detach())
    return stack


def lazy_stack(module: Any, name: str) -> Tensor:
    """A read-only stand-in for the stacked parameter `name` of unstacked experts."""
    layers = module._modules[name]
    build = functools.partial(_stacked, module, layers)
    return LazyWeight(build, stack_shape(module, layers), layers[0].weight.dtype, running_device(layers))


@contextmanager
def appearing_stacked(model: nn.Module) -> Iterator[None]:
    """Within the context, experts show the dense model's stacked parameters, for PEFT to match against.

    The parameters have the right shapes, but no values unless `restack` is called.
    """
    modules: list[Any] = [module for module in model.modules() if isinstance(module, Unstacked)]
    for module in modules:
        stacks = {name: module._modules[name] for name in stack_names(module)}
        shaped = {
            name: _empty(module, each, ()).expand(stack_shape(module, each)) for name, each in stacks.items()
        }
        _close_on(module, {name: _parameter(values) for name, values in shaped.items()})
        vars(module)["_torchapprox_layers"] = stacks
    try:
        yield
    finally:
        for module in modules:
            if can_restack(module):
                vars(module).pop("_torchapprox_mark", None)
                _open(module, vars(module).pop("_torchapprox_layers"))
