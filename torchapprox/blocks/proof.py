"""Runs a block both ways, to show that its family's description is true of the code that is installed.

The trial is on a float32 twin with random weights. With the block's own, rounding to int8 would hide a small
difference, and norms that are all ones would hide a swap.
"""

import copy
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import cache_utils

from torchapprox.blocks.family import Family
from torchapprox.blocks.parts import Parts, stock_class
from torchapprox.blocks.plan import Plan
from torchapprox.blocks.watching import HOOK_TABLES
from torchapprox.ops.runtime.snapshot import Unsupported

FAILED = "a trial of the native block against the modules failed"

_TOLERANCE = 1e-4
_INNER_WIDTH = 48
_PROMPT, _CONTINUATION = 9, 2
_WIDEST_TRIED_WINDOW = 1024

_verdicts: dict[tuple[Any, ...], str | None] = {}


def prove(block: nn.Module, family: Family, parts: Parts, plan: Plan) -> None:
    """Raises `Unsupported`. Blocks with the same code and settings share one trial."""
    described = plan.description
    sizes = described.width, described.heads, described.key_heads, described.head_size
    settings = described.norm_first, described.activation, described.scale, plan.implementation, plan.causal
    code = [(path, type(module)) for path, module in parts.modules.items() if path not in family.layers]
    key = family, type(block), *sizes, *settings, plan.own_mask, plan.window, *code
    if key not in _verdicts:
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
            try:
                _verdicts[key] = _difference(block, family, plan)
            except (AttributeError, LookupError, RuntimeError, TypeError, ValueError, Unsupported) as error:
                _verdicts[key] = f"{type(error).__name__}: {error}"
    if _verdicts[key]:
        raise Unsupported(f"{FAILED} ({_verdicts[key]})")


class _Noise:
    def __init__(self) -> None:
        self._generator = torch.Generator().manual_seed(0)

    def __call__(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32)

    def layer(self, inputs: int, outputs: int) -> nn.Module:
        layer = nn.Linear.__new__(nn.Linear)  # its own constructor would draw on torch's generator
        nn.Module.__init__(layer)
        # Rows overlap in memory, so a layer of any size takes a few kilobytes.
        weight = (self(inputs + outputs) / inputs**0.5).as_strided((outputs, inputs), (1, 1))
        layer.weight, layer.bias = nn.Parameter(weight), nn.Parameter(self(outputs) / 4)
        return layer


def _hollow_copy(module: nn.Module) -> nn.Module:
    twin = copy.copy(module)
    vars(twin).pop("forward", None)
    vars(twin).update({table: OrderedDict() for table in HOOK_TABLES}, training=False, _parameters={})
    twin._parameters.update(module._parameters)
    twin._modules = {name: child and _hollow_copy(child) for name, child in module._modules.items()}
    return twin


def _twin(block: nn.Module, family: Family, plan: Plan, noise: _Noise) -> nn.Module:
    twin, described = _hollow_copy(block), plan.description
    outer = [*described.attention_in[: described.attention_count], described.attention_out]
    shapes = [(each.layer.in_features, each.layer.out_features) for each in outer]
    shapes += [(described.width, _INNER_WIDTH)] * described.feed_forward_count + [
        (_INNER_WIDTH, described.width)
    ]
    for path, shape in zip(family.layers, shapes, strict=True):
        twin.set_submodule(path, noise.layer(*shape))
    for path in family.norms:
        parameters = twin.get_submodule(path)._parameters
        for name, tensor in parameters.items():
            if tensor is not None:
                parameters[name] = nn.Parameter((name == "weight") + noise(*tensor.shape) / 4)
    return twin


def _calls(plan: Plan, noise: _Noise) -> Iterator[tuple[dict[str, Any], list[Any]]]:
    """Arguments, and a cache for each of the two ways: no mask and no cache, and then both."""

    def arguments(batch: int, tokens: int, keys: int | None) -> dict[str, Any]:
        given: dict[str, Any] = {
            "hidden_states": noise(batch, tokens, plan.bound.width),
            "attention_mask": None,
        }
        if keys:
            given["attention_mask"] = noise(batch, 1, tokens, keys)
            given["attention_mask"][..., 1] = torch.finfo(torch.float32).min
        if plan.rotates:
            turns = noise(batch, tokens, plan.bound.head_size)
            given["position_embeddings"] = turns.cos(), turns.sin()
        return given

    yield arguments(1, _PROMPT + min(plan.window or 0, _WIDEST_TRIED_WINDOW), None), []
    if plan.cache_name is None or type(plan.cache_index) is not int:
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


def _difference(block: nn.Module, family: Family, plan: Plan) -> str | None:
    noise = _Noise()
    twin = _twin(block, family, plan, noise)
    native = Plan(twin, family, Parts(twin))
    forward: Any = stock_class(twin).forward  # type: ignore[attr-defined]
    for given, caches in _calls(plan, noise):
        ways: list[Any] = [given | {plan.cache_name: cache} for cache in caches] or [given, given]
        wanted, found = forward(twin, **ways[0]), native.run((), ways[1])
        if type(found) is not type(wanted):
            return f"it returns a {type(found).__name__}, and they a {type(wanted).__name__}"
        pairs = {"outputs": (wanted[0], found[0]) if family.returns_weights else (wanted, found)}
        if caches:
            theirs, ours = (cache.layers[plan.cache_index] for cache in caches)
            if (vars(theirs).keys(), theirs.get_seq_length()) != (vars(ours).keys(), ours.get_seq_length()):
                return "their caches differ"
            pairs |= {"keys": (theirs.keys, ours.keys), "values": (theirs.values, ours.values)}
        for name, (exact, value) in pairs.items():
            error = float((value - exact).norm() / exact.norm()) if value.shape == exact.shape else 1.0
            if not error <= _TOLERANCE:
                return f"their {name} are {error:.2%} apart"
    return None
