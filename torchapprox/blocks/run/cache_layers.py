"""Layers of a dynamic cache that own their memory.

transformers' layers copy all their keys and values for every new token, and for every reordering of beams.
These have a buffer and a length instead: a step writes past the end, and a crop moves the end. `keys` and
`values` are made when they are read, as views, and a row that such a view has shown is never written again.
Assigning either gives the buffer up, so every method of the stock layer works as it is.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

from torchapprox.ops.runtime import memory
from torchapprox.ops.runtime.snapshot import Unsupported, needs_gradient
from torchapprox.ops.runtime.values import is_plain
from torchapprox.ops.transformer.room import Room, room_of

Form = tuple[int, int, int, torch.dtype]  # sequences, key heads, head size, and the model's dtype
_NAMES = ("keys", "values")


class Buffer:
    """Keys and values, each (sequences, key heads, capacity, head size)."""

    def __init__(self, form: Form, capacity: int, zeros_from: int) -> None:
        """Rows that may stay unwritten are zeros, because saving a view saves all of its memory."""
        sequences, heads, size, dtype = self.form = form
        self.capacity = capacity
        with torch.inference_mode(False):  # or it could not be reordered outside that mode
            self.parts = [memory.empty((sequences, heads, capacity, size), dtype) for _ in _NAMES]
        for part in self.parts if zeros_from < capacity else ():
            part[:, :, zeros_from:].zero_()
        self._whole = room_of(self.parts[0], self.parts[1])
        self._row_bytes = size * dtype.itemsize
        self.shown = 0  # the end of the rows that a caller may hold
        # For each pair of sequences, the end of the rows that they have in common. By default, 0.
        self.common: np.ndarray | None = None

    def room(self, first: int, end: int) -> Room:
        """For attention over the rows from `first` on. New ones go at `end`."""
        fields, keys, values = self._whole
        if not first:
            return Room((*fields[:10], end, 0, 0), keys, values)
        skipped = first * self._row_bytes
        return Room(
            (fields[0] + skipped, *fields[1:5], fields[5] + skipped, *fields[6:10], end - first, 0, 0),
            keys,
            values,
        )

    def moved(self, start: int, end: int, capacity: int) -> "Buffer":
        """A new buffer that starts with these rows."""
        twin = Buffer(self.form, capacity, end - start)
        for to, source in zip(twin.parts, self.parts, strict=True):
            to[:, :, : end - start] = source[:, :, start:end]
        if self.common is not None and not self.shown:  # a caller may have edited what was shown
            twin.common = np.maximum(self.common - start, 0)
        return twin

    def reorder(self, sources: np.ndarray, start: int, end: int) -> None:
        """Sequence i takes the rows of sequence sources[i]. Only rows that may differ are copied."""
        common = np.zeros((len(sources),) * 2, np.int64) if self.common is None else self.common
        np.fill_diagonal(common, end)
        changed = np.flatnonzero(sources != np.arange(len(sources)))
        if len(changed):
            first = max(start, common[changed, sources[changed]].min())
            to, origins = torch.from_numpy(changed), torch.from_numpy(sources[changed])
            for part in self.parts:
                rows = part[:, :, first:end]
                rows.index_copy_(0, to, rows.index_select(0, origins))
        self.common = common[sources][:, sources]


class OwningLayer(DynamicLayer):
    """While the layer has a buffer, its rows are those from `_start` to `_end`."""

    stock_class: Any = DynamicLayer
    _buffer: Buffer | None = None
    _start = _end = 0

    def __getattr__(self, name: str) -> Any:
        if name not in _NAMES or (buffer := self._buffer) is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        buffer.shown = max(buffer.shown, self._end)
        view = vars(self)[name] = buffer.parts[_NAMES.index(name)][:, :, self._start : self._end]
        return view

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NAMES and self._buffer is not None:
            vars(self).update(keys=self.keys, values=self.values, _buffer=None)
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A copy or a pickle is a stock layer, with no claim to the buffer."""
        return object.__new__, (self.stock_class,), self._stock_state(self.keys, self.values)

    def _stock_state(self, keys: Any, values: Any) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name not in ("_buffer", "_start", "_end")}
        return own | {"keys": keys, "values": values}

    def hold(self, buffer: Buffer, start: int, end: int, **others: Any) -> None:
        """Changes the layer in one step, which a signal cannot split."""
        own = vars(self)
        if "keys" in own or "values" in own:
            own = {name: value for name, value in own.items() if name not in _NAMES}
        own.update(others, _buffer=buffer, _start=start, _end=end)
        object.__setattr__(self, "__dict__", own)

    def get_seq_length(self) -> int:
        if self.is_sliding or self._buffer is None:
            return self.stock_class.get_seq_length(self)
        return self._end - self._start

    def crop(self, tokens_to_remove: int) -> None:
        if (buffer := self._buffer) is None:
            return self.stock_class.crop(self, tokens_to_remove)
        # The stock method's rules and errors apply to a stand-in, whose view then tells what is left.
        rows, stand_in = buffer.parts[0][:, :, self._start : self._end], object.__new__(self.stock_class)
        vars(stand_in).update(self._stock_state(rows, rows))
        stand_in.crop(tokens_to_remove)
        left, _ = vars(stand_in).pop("keys"), vars(stand_in).pop("values")
        start = left.storage_offset() // left.stride(2)
        if buffer.common is not None:
            buffer.common = np.minimum(buffer.common, start + left.shape[2])
        return self.hold(buffer, start, start + left.shape[2], **vars(stand_in))

    def reorder_cache(self, beam_idx: Tensor) -> None:
        buffer, start, end = self._buffer, self._start, self._end
        fits = buffer and is_plain(beam_idx) and beam_idx.shape == buffer.form[:1]
        sources = beam_idx.numpy() if fits and beam_idx.dtype in (torch.int32, torch.int64) else None
        if buffer is None or sources is None or not 0 <= sources.min() <= sources.max() < len(sources):
            return self.stock_class.reorder_cache(self, beam_idx)
        if buffer.shown:
            buffer, start, end = buffer.moved(start, end, buffer.capacity - start), 0, end - start
            self.hold(buffer, start, end)
        return buffer.reorder(sources, start, end)


class OwningSlidingLayer(OwningLayer, DynamicSlidingWindowLayer):
    stock_class = DynamicSlidingWindowLayer


# The class that a layer of each class has once native code has written to it.
OWNING: dict[type, Any] = {
    each: kind for kind in (OwningLayer, OwningSlidingLayer) for each in (kind, kind.stock_class)
}


def with_room(layer: Any, form: Form, tokens: int, skips: bool, continues: bool) -> tuple[Buffer, int, int]:
    """A buffer with the layer's rows from a start to an end, and then room for so many more.

    The layer stays as it is. Raises `Unsupported`. With `skips`, some new rows may stay unwritten. A first
    call gets spare rows only if it is known that more follow.
    """
    buffer = vars(layer).get("_buffer")
    if buffer is not None:
        start, end = layer._start, layer._end
        if buffer.form != form:
            raise Unsupported("the cache holds tensors of another shape or dtype")
        if buffer.shown <= end and end + tokens <= buffer.capacity:
            return buffer, start, end
        return buffer.moved(start, end, _with_spare(end - start + tokens)), 0, end - start
    keys, values = layer.keys, layer.values
    if not (layer.is_initialized and keys.numel()):
        return Buffer(form, _with_spare(tokens) if continues else tokens, 0 if skips else tokens), 0, 0
    sequences, heads, size, dtype = form
    past = keys.shape[-2]
    if not (
        keys.shape == values.shape == (sequences, heads, past, size) and keys.dtype is values.dtype is dtype
    ):
        raise Unsupported("the cache holds tensors of another shape or dtype")
    if not (is_plain(keys) and is_plain(values)):
        raise Unsupported("the cache does not hold plain tensors")
    if torch.is_grad_enabled() and (keys.requires_grad or values.requires_grad):
        raise needs_gradient()
    buffer = Buffer(form, _with_spare(past + tokens) if tokens else past, past)
    buffer.parts[0][:, :, :past], buffer.parts[1][:, :, :past] = keys.detach(), values.detach()
    return buffer, 0, past


def _with_spare(rows: int) -> int:
    return rows + rows // 4
