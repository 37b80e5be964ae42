"""Finds each native block's place in a transformers `Cache`, which stays an ordinary one."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import cache_utils as stock

from torchapprox.blocks.plan.plan import AttentionPlan
from torchapprox.blocks.run import cache_layers
from torchapprox.blocks.run.paging import PagedStep
from torchapprox.blocks.subclasses import once_per_class
from torchapprox.ops.runtime.snapshot import Unsupported, needs_gradient
from torchapprox.ops.transformer.batch import check_input
from torchapprox.ops.transformer.room import Room, room_of

_CACHES = (stock.DynamicCache, stock.StaticCache)
_FIXED = (stock.StaticLayer, stock.StaticSlidingWindowLayer)
# What a native pass does without calling, or takes to be true of a plain cache.
_STOOD_IN_FOR = ("update", "get_mask_sizes", "get_query_offset", "get_seq_length")


class Slot:
    """Where one block's keys and values go during one call. This base class keeps none."""

    room: Room | None = None
    # If given, takes the tokens' keys and values between the two phases of attention, and returns all.
    update: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None = None
    requests: Any = None  # with a paged cache
    dropped = 0  # as in `Sight`

    def __init__(self, keys: int) -> None:
        self.keys = keys  # how many attention reads, the new tokens' among them

    def commit(self) -> None:
        """Makes the new rows part of the cache, once the kernel has written them."""


class _FixedSlot(Slot):
    def __init__(self, layer: Any, tokens: int) -> None:
        if (
            layer.is_initialized
            and torch.is_grad_enabled()
            and (layer.keys.requires_grad or layer.values.requires_grad)
        ):
            raise needs_gradient()
        super().__init__(int(layer.get_mask_sizes(tokens)[0]))
        self.update = layer.update


class _PagedSlot(Slot):
    def __init__(self, step: PagedStep, attention: AttentionPlan, hidden: Tensor) -> None:
        super().__init__(hidden.shape[1])
        self.requests, self.room = step.room(attention.cache_index, attention.sublayer, hidden)


class _GrowingSlot(cache_layers.Extension, Slot):
    pass


def slots(
    cache: Any, blocks: Sequence[AttentionPlan], hidden: Tensor, skips: bool = False, continues: bool = False
) -> list[Slot]:
    """A slot for each block. Raises `Unsupported` for an unknown cache. The flags are `Extension`'s."""
    (sequences, tokens, _), dtype = hidden.shape, hidden.dtype
    if cache is None:
        return [Slot(tokens)] * len(blocks)
    if len({each.cache_index for each in blocks}) < len(blocks):
        raise Unsupported("two blocks share a layer of the cache")
    if type(cache) is PagedStep:
        return [_PagedSlot(cache, each, hidden) for each in blocks]
    check_cache(cache)
    found: list[Slot] = []
    for each in blocks:
        layer = _layer_of(cache, each.cache_index)
        if type(layer) in _FIXED:
            found.append(_FixedSlot(layer, tokens))
        else:
            found.append(_GrowingSlot(layer, (sequences, *each.heads, dtype), tokens, skips, continues))
    return found


@once_per_class
def _stock_base(kind: type) -> type | None:
    return next((base for base in _CACHES if issubclass(kind, base)), None)


def check_cache(cache: Any) -> None:
    """Raises `Unsupported`. A subclass will do, unless it stores or counts keys in its own way."""
    kind = type(cache)
    base = _stock_base(kind)
    if (
        base is None
        or (
            kind is not base and any(getattr(kind, name) is not getattr(base, name) for name in _STOOD_IN_FOR)
        )
        or cache.offloading
        or "update" in vars(cache)
    ):
        raise Unsupported("the cache is not a plain dynamic or static one", "use a DynamicCache")


def _layer_of(cache: Any, index: Any) -> Any:
    layers = cache.layers
    while type(index) is int and len(layers) <= index and cache.layer_class_to_replicate is not None:
        layers.append(cache.layer_class_to_replicate())
    if type(index) is not int or not 0 <= index < len(layers):
        raise Unsupported("the cache has no layer for the block")
    layer = layers[index]
    if (type(layer) not in cache_layers.OWNING and type(layer) not in _FIXED) or "update" in vars(layer):
        raise Unsupported("a layer of the cache is not a plain one", "use a DynamicCache")
    return layer


def self_attention_part(cache: Any, reads_encoder: bool) -> Any:
    """The part of a decoder's cache, or of None, that its self-attention uses."""
    if type(cache) is stock.EncoderDecoderCache:
        return cache.self_attention_cache
    if cache is not None and reads_encoder:
        raise Unsupported("the cache has no part for cross-attention")
    return cache


class CrossSlot:
    """One block's keys and values of the encoder's states. A cache keeps them from the first call on."""

    def __init__(self, cache: Any, attention: AttentionPlan, states: Tensor) -> None:
        self._cache, self._index = cache, attention.cache_index
        self.held: Room | None = None  # what the cache has, or else
        self.fresh = Slot(states.shape[1])  # where they go once they are computed
        if cache is None:
            return
        if cache.is_updated.get(self._index):
            check_cache(cache.cross_attention_cache)
            self.held = _held(_layer_of(cache.cross_attention_cache, self._index), attention, states)
            return
        (self.fresh,) = slots(cache.cross_attention_cache, [attention], states)
        if self.fresh.keys != states.shape[1]:
            raise Unsupported("the cache has another length than the encoder's states")

    def commit(self) -> None:
        if self._cache is not None:
            self.fresh.commit()
            self._cache.is_updated[self._index] = True


def _held(layer: Any, attention: AttentionPlan, states: Tensor) -> Room:
    (sequences, keys, _), (heads, size) = states.shape, attention.heads
    buffer = vars(layer).get("buffer")
    if buffer is not None and buffer.form[:3] == (sequences, heads, size) and layer.end - layer.start == keys:
        return buffer.room(layer.start, layer.end)
    for each in (layer.keys, layer.values):
        check_input(each, 4)
        if each.shape != (sequences, heads, keys, size) or each.stride(3) != 1:
            raise Unsupported("the cache holds keys of other states")
    return room_of(layer.keys, layer.values)
