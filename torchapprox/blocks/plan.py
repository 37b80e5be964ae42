"""Runs one call of a block natively, or finds that the modules must."""

import functools
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.blocks import attention, caches
from torchapprox.blocks.describing import describe
from torchapprox.blocks.family import Family
from torchapprox.blocks.parts import Parts, stock_class
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import is_plain
from torchapprox.ops.transformer.block import BoundBlock, Context
from torchapprox.ops.transformer.chain import Chain

_CACHE_NAMES = ("cache", "past_key_values", "layer_past")
# Arguments that change nothing once the mask and the rotary angles are made. Any other must be None.
_HARMLESS = {*attention.HARMLESS, "num_items_in_batch", "hidden_states", "attention_mask", "is_causal"}


@functools.cache
def _parameter_names(block_class: Any) -> tuple[str, ...]:
    parameters = list(inspect.signature(block_class.forward).parameters.values())[1:]
    return tuple(each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD)


class Plan:
    """A block as native code sees it. It is good for as long as its parts hold."""

    def __init__(self, block: nn.Module, family: Family, parts: Parts) -> None:
        """Raises `Unsupported`."""
        self.description = describe(block, family, parts)
        self.bound = BoundBlock(self.description, parts.snapshot)
        self._returns_weights = family.returns_weights
        self._names = _parameter_names(stock_class(block))
        self.cache_name = next((name for name in _CACHE_NAMES if name in self._names), None)
        self.rotates = "position_embeddings" in self._names
        self._known = _HARMLESS | {self.cache_name, "position_embeddings" if self.rotates else None}
        self.cache_index = parts.setting(block, family.cache_index)

        config = f"{family.attention}.config"
        self.implementation = parts.setting(block, f"{config}._attn_implementation_internal")
        if self.implementation not in ("eager", "sdpa", attention.NAME):
            raise Unsupported(f"it uses {self.implementation!r} attention")
        self.causal = bool(parts.setting(block, f"{family.attention}.is_causal"))
        self.own_mask = parts.setting(block, family.own_mask)
        self.window = parts.setting(block, f"{config}.window_size") if self.own_mask == "local" else None

    def run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """What the block's `forward` returns. None, with nothing changed, if the modules must run."""
        if (chain := self.join(args, kwargs, None)) is None:
            return None
        return (chain.finish(), None) if self._returns_weights else chain.finish()

    def join(self, args: tuple[Any, ...], kwargs: dict[str, Any], chain: Chain | None) -> Chain | None:
        """Adds the call to `chain`, or starts one. None, with nothing changed, if that cannot be."""
        given = dict(zip(self._names, args, strict=False), **kwargs)
        if len(given) != len(args) + len(kwargs):
            return None
        for name in given.keys() - self._known:
            if given[name] is not None and (given[name] is not False or name != "output_attentions"):
                return None
        hidden, mask = given.get("hidden_states"), given.get("attention_mask")
        angles = given.get("position_embeddings")
        if not (isinstance(hidden, Tensor) and is_plain(hidden) and hidden.dim() == 3):
            return None
        if self.rotates and not (type(angles) is tuple and tuple(map(type, angles)) == (Tensor, Tensor)):
            return None
        eager = self.implementation == "eager"
        if mask is not None and (type(mask) is not Tensor or (eager and not mask.is_floating_point())):
            return None
        if torch.is_grad_enabled():
            inputs = hidden, mask, *(angles or ())
            if (
                any(each is not None and each.requires_grad for each in inputs)
                or self.bound.snapshot.needs_gradient()
            ):
                return None

        layer = None
        cache = given.get(self.cache_name)  # type: ignore[arg-type]
        if cache is not None and (layer := caches.layer_of(cache, self.cache_index)) is None:
            return None
        # A cache layer that comes again may be copied, so its rows must have been written.
        if chain and layer is not None and self.cache_index <= chain.cache_index:
            return None

        keys = tokens = hidden.shape[1]
        growth = update = None
        if layer is not None:
            if caches.grows_in_place(layer):
                growth = caches.Growth(layer, self.bound, hidden)
                if growth.room is None:
                    return None
                keys = growth.keys
            elif chain and chain.is_running:
                return None
            else:
                keys, update = int(layer.get_mask_sizes(tokens)[0]), layer.update

        diagonal = None
        if self.own_mask:
            diagonal = keys - tokens
        elif mask is None and tokens > 1 and not eager:
            causal = given.get("is_causal")
            diagonal = 0 if (self.causal if causal is None else causal) else None
        context = Context(angles, mask, diagonal, self.window, keys)
        if not self.bound.takes(hidden, context):
            return None
        chain = chain or Chain(hidden)
        chain.add(self.bound, context, growth and growth.room, update)  # type: ignore[arg-type]
        if layer is not None:
            chain.cache_index = self.cache_index
        if growth:
            growth.commit()
        return chain
