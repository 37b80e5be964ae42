"""Finds each native block's place in a transformers `Cache`, which stays an ordinary one.

transformers' dynamic cache copies all its keys and values for every new token. Here they become views of
larger tensors, and new rows are written past their end. A row that has been visible is never written again:
after a crop, a reordering or a copy, the layer moves to new memory.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import cache_utils as stock

from torchapprox.blocks.paging import PagedStep
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import is_plain
from torchapprox.ops.transformer.chain import Heads, checked_heads
from torchapprox.ops.transformer.context import check_input
from torchapprox.ops.transformer.sublayer import Pages, Sublayer

_CACHES = (stock.DynamicCache, stock.StaticCache)
_GROWING = (stock.DynamicLayer, stock.DynamicSlidingWindowLayer)
_FIXED = (stock.StaticLayer, stock.StaticSlidingWindowLayer)
METHODS = tuple((kind, "update") for kind in (*_CACHES, *_GROWING, *_FIXED))  # which must be stock code


class Slot:
    """Where one block's keys and values go during one call. This base class keeps none."""

    room: Heads | None = None  # these three are as for `Chain.attend`
    update: Callable[[Tensor, Tensor], Heads] | None = None
    pages: Pages | None = None

    def __init__(self, keys: int) -> None:
        self.keys = keys  # how many attention reads, the new tokens' among them

    def commit(self) -> None:
        """Makes the new rows part of the cache, once the kernel has written them."""


class _UpdatedSlot(Slot):
    """A layer that stores new rows itself, between the two phases of attention."""

    def __init__(self, layer: Any, tokens: int) -> None:
        super().__init__(int(layer.get_mask_sizes(tokens)[0]))
        self.update = layer.update


class _PagedSlot(Slot):
    def __init__(self, step: PagedStep, index: Any, attention: Sublayer, hidden: Tensor) -> None:
        super().__init__(hidden.shape[1])
        self.pages = step.pages(index, attention, hidden)


class _Spare:
    """The rows that lie past the end of a layer's keys and values, while it holds these very tensors."""

    keys: weakref.ref[Tensor]
    values: weakref.ref[Tensor]
    strides: tuple[int, ...]
    rows = 0


# Kept beside the cache and not in it, so that a copy or a pickle has no claim to the same rows.
_spares: weakref.WeakKeyDictionary[Any, _Spare] = weakref.WeakKeyDictionary()


class _GrowingSlot(Slot):
    def __init__(self, layer: Any, attention: Sublayer, hidden: Tensor) -> None:
        (batch, tokens, _), keys, values = hidden.shape, layer.keys, layer.values
        past = keys.shape[-2] if layer.is_initialized and keys.numel() else 0
        self._layer, self._tokens, self.keys = layer, tokens, past + tokens
        heads, size = attention.key_heads, attention.head_size
        shape, self._spare = (batch, heads, self.keys, size), None
        if not past:  # no spare rows yet: a prompt may never be continued
            self.room = hidden.new_empty(shape), hidden.new_empty(shape)
            return
        fits = keys.shape == values.shape == (batch, heads, past, size)
        if not (fits and keys.dtype is values.dtype is hidden.dtype):
            raise Unsupported("the cache holds tensors of another shape or dtype")
        spare = _spares.get(layer)
        if not (
            spare is not None
            and spare.rows >= tokens
            and keys.stride() == values.stride() == spare.strides
            and spare.keys() is keys
            and spare.values() is values
        ):
            if not (is_plain(keys) and is_plain(values)):
                raise Unsupported("the cache does not hold plain tensors")
            spare = _spares[layer] = _Spare()
            rows = tokens + self.keys // 4
            keys, values = _padded(keys, rows), _padded(values, rows)
            spare.strides = keys.stride()
        else:
            rows, spare.rows = spare.rows, 0  # this call has them now, even if it is interrupted
        self._spare, self._rows_left = spare, rows - tokens
        self.room = keys.as_strided(shape, spare.strides), values.as_strided(shape, spare.strides)

    def commit(self) -> None:
        assert self.room is not None
        layer, (keys, values) = self._layer, self.room
        if not layer.is_initialized:
            layer.lazy_initialization(keys, values)
        counts = {}
        if layer.is_sliding:
            keys, values = keys[:, :, 1 - layer.sliding_window :], values[:, :, 1 - layer.sliding_window :]
            counts["cumulative_length"] = layer.cumulative_length + self._tokens
        vars(layer).update(counts, keys=keys, values=values)  # one step, which a signal cannot split
        if spare := self._spare:
            spare.keys, spare.values, spare.rows = weakref.ref(keys), weakref.ref(values), self._rows_left


def _padded(heads: Tensor, rows: int) -> Tensor:
    """The new rows are zeros, because saving a view saves all of its memory."""
    return torch.constant_pad_nd(heads.detach(), (0, 0, 0, rows)).contiguous()


def slots(cache: Any, blocks: Sequence[tuple[Any, Sublayer]], hidden: Tensor) -> list[Slot]:
    """A slot for each block's cache index and attention. Raises `Unsupported` for a cache we cannot serve."""
    if cache is None:
        return [Slot(hidden.shape[1])] * len(blocks)
    if len({index for index, _ in blocks}) < len(blocks):
        raise Unsupported("two blocks share a layer of the cache")
    if type(cache) is PagedStep:
        return [_PagedSlot(cache, index, attention, hidden) for index, attention in blocks]
    check_cache(cache)
    return [_slot(_layer_of(cache, index), attention, hidden) for index, attention in blocks]


def check_cache(cache: Any) -> None:
    """Raises `Unsupported`. Other caches may lack even the methods that give their lengths."""
    if type(cache) not in _CACHES or cache.offloading or "update" in vars(cache):
        raise Unsupported("the cache is not a plain dynamic or static one")


def _layer_of(cache: Any, index: Any) -> Any:
    layers = cache.layers
    while type(index) is int and len(layers) <= index and cache.layer_class_to_replicate is not None:
        layers.append(cache.layer_class_to_replicate())
    if type(index) is not int or not 0 <= index < len(layers):
        raise Unsupported("the cache has no layer for the block")
    return layers[index]


def _slot(layer: Any, attention: Sublayer, hidden: Tensor) -> Slot:
    own = vars(layer)
    if type(layer) not in _GROWING + _FIXED or "update" in own:
        raise Unsupported("a layer of the cache is not a plain one")
    if (
        layer.is_initialized
        and torch.is_grad_enabled()
        and (layer.keys.requires_grad or layer.values.requires_grad)
    ):
        raise Unsupported("the cache needs a gradient")
    if type(layer) in _GROWING and not own.get("record_past"):
        return _GrowingSlot(layer, attention, hidden)
    return _UpdatedSlot(layer, hidden.shape[1])


def self_attention_part(cache: Any, reads_encoder: bool) -> Any:
    """The part of a decoder's cache, or of None, that its self-attention uses."""
    if type(cache) is stock.EncoderDecoderCache:
        return cache.self_attention_cache
    if cache is not None and reads_encoder:
        raise Unsupported("the cache has no part for cross-attention")
    return cache


class CrossStore:
    """One block's keys and values of the encoder's states. A cache keeps them from the first call on."""

    heads: Heads | None = None  # until they have been computed

    def __init__(self, cache: Any, index: Any, attention: Sublayer, states: Tensor) -> None:
        self._cache, self._index, self.keys = cache, index, states.shape[1]
        self._shape = len(states), attention.key_heads, self.keys, attention.head_size
        if cache is None:
            return
        check_cache(cache.cross_attention_cache)
        layer = _layer_of(cache.cross_attention_cache, index)
        if cache.is_updated.get(index):
            self.heads = layer.keys, layer.values
            for each in self.heads:
                check_input(each, 4)
                if each.shape != self._shape or each.stride(3) != 1:
                    raise Unsupported("the cache holds keys of other states")
        elif _slot(layer, attention, states).keys != self.keys:
            raise Unsupported("the cache has another length than the encoder's states")

    def keep(self, heads: Heads) -> Heads:
        if self._cache is None:
            return heads
        kept = self._cache.cross_attention_cache.update(*heads, self._index)
        self._cache.is_updated[self._index] = True
        return checked_heads(kept, self._shape)
