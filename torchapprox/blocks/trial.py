"""Runs a block natively and on its modules, to check that its family's table fits the installed transformers.

The trial uses a float32 copy of the block with random weights. With the block's own weights, rounding to int8
would hide a small difference, and norms whose weights are all ones would hide two that were swapped.
"""

import copy
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import cache_utils
from transformers.pytorch_utils import Conv1D

from torchapprox.blocks.families import tables
from torchapprox.blocks.guards.arguments import parameter_names
from torchapprox.blocks.guards.tally import uncounted
from torchapprox.blocks.plan.plan import Plan
from torchapprox.blocks.run.callers import trying
from torchapprox.blocks.run.single import cache_name, run_block
from torchapprox.blocks.run.torch_layers import MEMORY, own_names
from torchapprox.blocks.subclasses import stock_class
from torchapprox.compat import lora
from torchapprox.compat.model_code import HOOK_TABLES
from torchapprox.ops.runtime.snapshot import Unsupported

FAILED = "a trial of native code against the modules failed"
VERDICTS = "_torchapprox_verdicts"

_TOLERANCE = 1e-4
_INNER_WIDTH, _RANK = 48, 3
_PROMPT, _CONTINUATION, _ENCODED = 9, 2, 5
_NOT_SETTINGS = ("training", "layer_idx", "layer_id")


class Verdicts(dict[Any, str | None]):
    """The results of one model's trials, shared by its blocks. A copy or a pickle starts anew."""

    def __reduce__(self) -> Any:
        return Verdicts, ()


def require_trial(module: nn.Module, key: Any, difference: Callable[[], str | None]) -> None:
    """Raises `Unsupported` if `difference` finds one. It runs once for each key in the module's model."""
    verdicts = vars(module).setdefault(VERDICTS, Verdicts())
    if key not in verdicts:
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"), uncounted(), trying():
            try:
                verdicts[key] = difference()
            except (AttributeError, LookupError, RuntimeError, TypeError, ValueError, Unsupported) as error:
                verdicts[key] = f"{type(error).__name__}: {error}"
    if verdicts[key]:
        raise Unsupported(f"{FAILED} ({verdicts[key]})")


def try_block(block: nn.Module, plan: Plan) -> None:
    """Raises `Unsupported`. A model's blocks share a trial if their classes and settings are the same."""
    modules = {"": block, **plan.snapshot.modules}
    modules = {path: each for path, each in modules.items() if not _is_linear(each)}
    settings = [
        (path, name, value)
        for path, module in modules.items()
        for name, value in vars(module).items()
        if isinstance(value, int | float | str) and name not in _NOT_SETTINGS
    ]
    own = plan.attention and (plan.attention.is_eager, *plan.sublayers[0].shapes())
    adapters = (
        each.adapter_count for sublayer in plan.sublayers for each in (*sublayer.inputs, sublayer.output)
    )
    key = plan.table, own, *adapters, *map(type, modules.values()), *settings
    require_trial(block, key, lambda: _difference(block, plan))


def _is_linear(module: nn.Module) -> bool:
    return isinstance(module, nn.Linear | Conv1D)


def gap(name: str, found: Tensor, wanted: Tensor, tolerance: float = _TOLERANCE) -> str | None:
    """Says how far apart two results are, if that is more than the tolerance."""
    error = float((found - wanted).norm() / wanted.norm()) if found.shape == wanted.shape else 1.0
    return None if error <= tolerance else f"their {name} are {error:.2%} apart"


class Noise:
    """Seeded random tensors that leave torch's own generator alone."""

    def __init__(self) -> None:
        self._generator = torch.Generator().manual_seed(0)

    def __call__(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32)

    def layer(self, inputs: int, outputs: int) -> nn.Module:
        layer = nn.Linear(inputs, outputs, device="meta")
        # Rows overlap in memory, so a layer of any size takes a few kilobytes.
        weight = (self(inputs + outputs) / inputs**0.5).as_strided((outputs, inputs), (1, 1))
        layer.weight, layer.bias = nn.Parameter(weight), nn.Parameter(self(outputs) / 4)
        return layer


def _without_hooks(module: nn.Module) -> nn.Module:
    """A copy in evaluation mode that shares the module's tensors."""
    twin = copy.copy(module)
    vars(twin).pop("forward", None)
    vars(twin).update({table: OrderedDict() for table in HOOK_TABLES}, training=False)
    twin._parameters = dict(module._parameters)
    twin._modules = {name: child and _without_hooks(child) for name, child in module._modules.items()}
    return twin


class _StandIn(nn.Module):
    """Takes a mixer's place in a trial. Its result depends on its input and on the names of its arguments."""

    def __init__(self, returns_weights: bool) -> None:
        super().__init__()
        self._returns_weights = returns_weights

    def forward(self, hidden_states: Tensor, **others: Any) -> Any:
        mixed = hidden_states.tanh() * sum(map(len, others)) / 32
        return (mixed, None) if self._returns_weights else mixed


def _layer_shapes(table: tables.Branch, sublayer: Any) -> dict[str, tuple[int, int]]:
    """The input and output width of each layer in the twin, whose feed-forward networks are narrow."""

    def narrow(paths: tuple[str, ...], joined: bool) -> dict[str, tuple[int, int]]:
        inputs = dict.fromkeys(paths[:-1], (sublayer.width, _INNER_WIDTH * (1 + joined)))
        return inputs | {paths[-1]: (_INNER_WIDTH, sublayer.width)}

    shapes = sublayer.shapes()
    if isinstance(table, tables.Experts):
        found = {table.shared_gate: shapes[1]} if table.shared else {}
        for paths in table.paths(shapes[0][1]):
            found |= narrow(paths, joined=len(paths) == 2)
        return found
    assert isinstance(table, tables.Layers)
    if isinstance(table, tables.FeedForward):
        return narrow(table.layers, joined=shapes[0][1] > shapes[-1][0])
    return dict(zip(table.layers, shapes, strict=True))


def _set_random_layer(twin: nn.Module, path: str, inputs: int, outputs: int, noise: Noise) -> None:
    """PEFT's wrapper stays, around a random layer and with random adapters."""
    old = twin.get_submodule(path)
    if not lora.is_lora_linear(old):
        return twin.set_submodule(path, noise.layer(inputs, outputs))
    old._modules[lora.BASE] = noise.layer(inputs, outputs)
    for part, shape in ((lora.PARTS.down, (inputs, _RANK)), (lora.PARTS.up, (_RANK, outputs))):
        for factor in old.get_submodule(part).children():
            factor.__class__ = stock_class(type(factor))
            factor._parameters["weight"] = nn.Parameter(noise(*shape[::-1]) / shape[0] ** 0.5 / 4)
    return None


def _join_input_biases(twin: nn.Module, table: tables.SelfAttention) -> None:
    layers: list[Any] = [twin.get_submodule(path) for path in table.inputs]
    layers = [each._modules.get(lora.BASE, each) for each in layers]
    twin.get_submodule(table.module).in_proj_bias = nn.Parameter(torch.cat([each.bias for each in layers]))
    for each in layers:
        each.bias = None


def _random_twin(block: nn.Module, plan: Plan, noise: Noise) -> nn.Module:
    twin = _without_hooks(block)
    norms: list[str] = []
    for table, sublayer in zip(plan.table.sublayers, plan.sublayers, strict=True):
        for path, shape in _layer_shapes(table, sublayer).items():
            _set_random_layer(twin, path, *shape, noise)
        if isinstance(table, tables.Experts):
            router = twin.get_submodule(table.router)._parameters
            router["weight"] = nn.Parameter(noise(*sublayer.shapes()[0][::-1]) / plan.width**0.5)
        if isinstance(table, tables.SelfAttention) and table.is_torch:
            _join_input_biases(twin, table)
        norms += table.norms
    if mixer := plan.table.mixer:
        twin.set_submodule(mixer.module, _StandIn(mixer.returns_weights))
        norms.append(mixer.norm)
    for path in norms:
        parameters = twin.get_submodule(path)._parameters
        for name, tensor in parameters.items():
            if tensor is not None:
                parameters[name] = nn.Parameter((name != "bias") + noise(*tensor.shape) / 4)
    return twin


def _arguments(
    block: nn.Module, plan: Plan, noise: Noise, tokens: int, keys: int, masked: bool
) -> dict[str, Any]:
    def mask(length: int) -> Tensor | None:
        return (
            noise(2, 1, tokens, length).index_fill_(3, torch.tensor(1), torch.finfo().min) if masked else None
        )

    names, own = parameter_names(type(block)), plan.attention
    given: dict[str, Any] = {"hidden_states": noise(2, tokens, plan.width), "attention_mask": mask(keys)}
    if "position_embeddings" in names:
        size = own.sublayer.head_size if own else 2
        angles = noise(2, tokens, size // 4 * 2 if own and own.table.rotates_part else size)
        given["position_embeddings"] = angles.cos(), angles.sin()
    if own and "position_bias" in names:
        given["position_bias"] = noise(1, own.sublayer.heads, tokens, keys)
    if plan.cross_attention:
        given["encoder_hidden_states"] = Noise()(2, _ENCODED, plan.width)  # the same in every call
        given["encoder_attention_mask"] = mask(_ENCODED)
    return given


def _torch_arguments(block: Any, plan: Plan, noise: Noise, masked: bool) -> dict[str, Tensor]:
    given, inputs = {}, [(own_names(block), _PROMPT)] + [(MEMORY, _ENCODED)] * bool(plan.cross_attention)
    for names, keys in inputs:
        given[names.states] = noise(2, keys, plan.width).transpose(0, int(not block.self_attn.batch_first))
        if masked:
            given[names.mask] = noise(_PROMPT, keys)
            given[names.padding] = noise(2, keys).index_fill_(1, torch.tensor(1), -torch.inf)
    return given


def _new_cache(plan: Plan, index: int, window: int | None) -> Any:
    cache = cache_utils.DynamicCache()
    for _ in range(index + 1):
        cache.layers.append(
            cache_utils.DynamicSlidingWindowLayer(window) if window else cache_utils.DynamicLayer()
        )
    return (
        cache_utils.EncoderDecoderCache(cache, cache_utils.DynamicCache()) if plan.cross_attention else cache
    )


def _calls(block: nn.Module, plan: Plan, noise: Noise) -> Iterator[tuple[dict[str, Any], list[Any]]]:
    """Arguments, and either no caches or one for each of the two runs. The first call has no mask."""
    if plan.table.is_torch:
        yield from ((_torch_arguments(block, plan, noise, masked), []) for masked in (False, True))
        return
    yield _arguments(block, plan, noise, _PROMPT, _PROMPT, masked=False), []
    index = plan.attention and plan.attention.cache_index
    if cache_name(block) is None or type(index) is not int:
        yield _arguments(block, plan, noise, _PROMPT, _PROMPT, masked=True), []
        return
    for window in (None, _PROMPT - 2):
        caches = [_new_cache(plan, index, window), _new_cache(plan, index, window)]
        for tokens in (_PROMPT, _CONTINUATION, 1):
            keys = caches[0].get_mask_sizes(tokens, index)[0]
            yield _arguments(block, plan, noise, tokens, keys, masked=True), caches


def _difference(block: nn.Module, plan: Plan) -> str | None:
    noise = Noise()
    twin = _random_twin(block, plan, noise)
    twin_plan = Plan(twin, plan.table).require()
    for given, caches in _calls(block, plan, noise):
        runs: list[Any] = [given | {cache_name(block): cache} for cache in caches] or [given, given]
        wanted, found = stock_class(type(twin)).forward(twin, **runs[0]), run_block(twin_plan, twin, runs[1])
        if type(found) is not type(wanted) or len(found) != len(wanted):
            return "they return different things"
        pairs = {"outputs": (found, wanted) if plan.table.returns is None else (found[0], wanted[0])}
        if caches:
            theirs, ours = (getattr(cache, "self_attention_cache", cache).layers[-1] for cache in caches)
            if (vars(theirs).keys(), theirs.get_seq_length()) != (
                vars(copy.copy(ours)).keys(),
                ours.get_seq_length(),
            ):
                return "their caches differ"
            pairs |= {"keys": (ours.keys, theirs.keys), "values": (ours.values, theirs.values)}
        if difference := next(filter(None, (gap(name, *pair) for name, pair in pairs.items())), None):
            return difference
    return None
