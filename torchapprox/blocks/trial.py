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

from torchapprox.blocks.plan import Plan, parameter_names, run_block
from torchapprox.blocks.snapshot import BlockSnapshot
from torchapprox.blocks.subclasses import stock_class
from torchapprox.compat.model_code import HOOK_TABLES
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.sublayer import ATTENTION

FAILED = "a trial of native code against the modules failed"
VERDICTS = "_torchapprox_verdicts"

_TOLERANCE = 1e-4
_INNER_WIDTH = 48
_PROMPT, _CONTINUATION = 9, 2
_NOT_SETTINGS = ("training", "layer_idx", "layer_id")


class Verdicts(dict[Any, str | None]):
    """The results of one model's trials, shared by its blocks. A copy or a pickle starts anew."""

    def __reduce__(self) -> Any:
        return Verdicts, ()


def require_trial(module: nn.Module, key: Any, difference: Callable[[], str | None]) -> None:
    """Raises `Unsupported` if `difference` finds one. It runs once for each key in the module's model."""
    verdicts = vars(module).setdefault(VERDICTS, Verdicts())
    if key not in verdicts:
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
            try:
                verdicts[key] = difference()
            except (AttributeError, LookupError, RuntimeError, TypeError, ValueError, Unsupported) as error:
                verdicts[key] = f"{type(error).__name__}: {error}"
    if verdicts[key]:
        raise Unsupported(f"{FAILED} ({verdicts[key]})")


def try_block(block: nn.Module, plan: Plan) -> None:
    """Raises `Unsupported`. A model's blocks share a trial if their classes and settings are the same."""
    layers = {path for sublayer in plan.table.sublayers for path in sublayer.layers}
    modules = {
        path: each for path, each in {"": block, **plan.snapshot.modules}.items() if path not in layers
    }
    settings = [
        (path, name, value)
        for path, module in modules.items()
        for name, value in vars(module).items()
        if isinstance(value, int | float | str) and name not in _NOT_SETTINGS
    ]
    key = plan.table, plan.is_eager, *plan.attention.shapes(), *map(type, modules.values()), *settings
    require_trial(block, key, lambda: _difference(block, plan))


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


def _random_twin(block: nn.Module, plan: Plan, noise: Noise) -> nn.Module:
    twin = _without_hooks(block)
    for table, sublayer in zip(plan.table.sublayers, plan.sublayers, strict=True):
        shapes = sublayer.shapes()
        if sublayer.kind != ATTENTION:
            shapes = [(plan.width, _INNER_WIDTH)] * sublayer.input_count + [(_INNER_WIDTH, plan.width)]
        for path, shape in zip(table.layers, shapes, strict=True):
            twin.set_submodule(path, noise.layer(*shape))
        for path in table.norms:
            parameters = twin.get_submodule(path)._parameters
            for name, tensor in parameters.items():
                if tensor is not None:
                    parameters[name] = nn.Parameter((name == "weight") + noise(*tensor.shape) / 4)
    return twin


def _calls(block: nn.Module, plan: Plan, noise: Noise) -> Iterator[tuple[dict[str, Any], list[Any]]]:
    """Arguments, and either no caches or one for each of the two runs. The first call has no mask."""

    def arguments(batch: int, tokens: int, keys: int | None) -> dict[str, Any]:
        given: dict[str, Any] = {"hidden_states": noise(batch, tokens, plan.width), "attention_mask": None}
        if keys:
            given["attention_mask"] = noise(batch, 1, tokens, keys)
            given["attention_mask"][..., 1] = torch.finfo(torch.float32).min
        if "position_embeddings" in parameter_names(type(block)):
            angles = noise(batch, tokens, plan.attention.head_size)
            given["position_embeddings"] = angles.cos(), angles.sin()
        return given

    yield arguments(1, _PROMPT, None), []
    if plan.cache_name(block) is None or type(plan.cache_index) is not int:
        yield arguments(2, _PROMPT, _PROMPT), []
        return
    for window in (None, _PROMPT - 2):
        caches = [cache_utils.DynamicCache(), cache_utils.DynamicCache()]
        for cache in caches:
            cache.layers += [
                cache_utils.DynamicSlidingWindowLayer(window) if window else cache_utils.DynamicLayer()
                for _ in range(plan.cache_index + 1)
            ]
        for tokens in (_PROMPT, _CONTINUATION, 1):
            yield arguments(2, tokens, caches[0].get_mask_sizes(tokens, plan.cache_index)[0]), caches


def _difference(block: nn.Module, plan: Plan) -> str | None:
    noise = Noise()
    twin = _random_twin(block, plan, noise)
    twin_plan = Plan(twin, plan.table, BlockSnapshot(twin))
    for given, caches in _calls(block, plan, noise):
        runs: list[Any] = [given | {plan.cache_name(block): cache} for cache in caches] or [given, given]
        wanted, found = stock_class(type(twin)).forward(twin, **runs[0]), run_block(twin_plan, twin, runs[1])
        if type(found) is not type(wanted):
            return f"it returns a {type(found).__name__}, and they a {type(wanted).__name__}"
        pairs = {"outputs": (found[0], wanted[0]) if plan.table.returns_weights else (found, wanted)}
        if caches:
            theirs, ours = (cache.layers[plan.cache_index] for cache in caches)
            if (vars(theirs).keys(), theirs.get_seq_length()) != (vars(ours).keys(), ours.get_seq_length()):
                return "their caches differ"
            pairs |= {"keys": (ours.keys, theirs.keys), "values": (ours.values, theirs.values)}
        if difference := next(filter(None, (gap(name, *pair) for name, pair in pairs.items())), None):
            return difference
    return None
