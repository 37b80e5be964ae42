"""Gives a native block its place in a transformers `Cache`, which stays what it was.

A dynamic cache joins tensors on every token. Here its tensors become views of larger ones, and grow in place.
Rows that anyone may have seen are never written: after a crop, a reordering or a copy, growth starts anew.
"""

import weakref
from typing import Any, NamedTuple

from torch import Tensor
from transformers import cache_utils as stock

from torchapprox.ops.runtime.values import is_plain
from torchapprox.ops.transformer.block import BoundBlock

_LEAST_SPARE = 64
_CACHES = (stock.DynamicCache, stock.StaticCache)
_GROWING = (stock.DynamicLayer, stock.DynamicSlidingWindowLayer)
_FIXED = (stock.StaticLayer, stock.StaticSlidingWindowLayer)


class _Room(NamedTuple):
    keys: weakref.ref[Tensor]
    values: weakref.ref[Tensor]
    spare: int  # rows that lie beyond both
    strides: tuple[int, ...]


# Beside the cache and not in it, so that its copies and pickles hold nothing of this.
_rooms: weakref.WeakKeyDictionary[Any, _Room] = weakref.WeakKeyDictionary()


def layer_of(cache: Any, index: Any) -> Any:
    """The block's layer of the cache, or None if the modules must see to this cache."""
    if type(cache) not in _CACHES or cache.offloading or type(index) is not int or "update" in vars(cache):
        return None
    layers = cache.layers
    while len(layers) <= index and cache.layer_class_to_replicate is not None:
        layers.append(cache.layer_class_to_replicate())
    if not 0 <= index < len(layers) or type(layer := layers[index]) not in _GROWING + _FIXED:
        return None
    return None if "update" in vars(layer) else layer


def grows_in_place(layer: Any) -> bool:
    return type(layer) in _GROWING and not vars(layer).get("record_past")


class Growth:
    """A layer's keys and values with rows for more tokens. The layer changes only on `commit`."""

    __slots__ = ("_layer", "_spare", "_strides", "_tokens", "keys", "room")

    def __init__(self, layer: Any, block: BoundBlock, hidden: Tensor) -> None:
        """`room` is None if the layer holds what the block cannot read."""
        self._layer, self._tokens = layer, hidden.shape[1]
        self.room: tuple[Tensor, Tensor] | None = None
        old: Any = layer.keys, layer.values
        past = old[0].shape[-2] if layer.is_initialized and old[0].numel() else 0
        self.keys = past + self._tokens
        shape = hidden.shape[0], block.key_heads, past, block.head_size
        for tensor in old if past else ():
            if tensor.shape != shape or tensor.dtype is not hidden.dtype or tensor.requires_grad:
                return
        room = _rooms.get(layer)
        if (
            room is not None
            and room.spare >= self._tokens
            and past
            and old[0].stride() == old[1].stride() == room.strides
            and room.keys() is old[0]
            and room.values() is old[1]
        ):
            self._spare, self._strides, whole = room.spare - self._tokens, room.strides, old
        elif not past or all(map(is_plain, old)):
            # A prompt gets no spare rows, since it may never be continued.
            self._spare = max(_LEAST_SPARE, self.keys // 4) if past else 0
            whole = (
                block.new_heads(hidden, self.keys + self._spare),
                block.new_heads(hidden, self.keys + self._spare),
            )
            self._strides = whole[0].stride()
            for new, tensor in zip(whole, old, strict=True) if past else ():
                new[:, :, :past] = tensor
                new[:, :, past:] = 0  # saving a view saves all of its memory
        else:
            return
        shape = shape[0], shape[1], self.keys, shape[3]
        self.room = whole[0].as_strided(shape, self._strides), whole[1].as_strided(shape, self._strides)

    def commit(self) -> None:
        layer = self._layer
        keys, values = self.room  # type: ignore[misc]
        if not layer.is_initialized:
            layer.lazy_initialization(keys, values)
        if layer.is_sliding:
            layer.cumulative_length += self._tokens
            keys, values = keys[:, :, 1 - layer.sliding_window :], values[:, :, 1 - layer.sliding_window :]
        layer.keys, layer.values = keys, values
        _rooms[layer] = _Room(weakref.ref(keys), weakref.ref(values), self._spare, self._strides)
