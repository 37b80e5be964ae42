"""The memory of one layer of a cache."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchapprox.ops.runtime import memory
from torchapprox.ops.transformer import rounded
from torchapprox.ops.transformer.room import Room, room_of

Form = tuple[int, int, int, torch.dtype]  # sequences, key heads, head size, and the model's dtype


class Buffer:
    """Keys and values, each (sequences, key heads, capacity, head size), or with rows in 8 bits."""

    def __init__(self, form: Form, rounds: bool, capacity: int, zeros_from: int) -> None:
        """Rows that may stay unwritten are zeros, because saving a view saves all of its memory."""
        self.form, self.rounds, self.capacity = form, rounds, capacity
        sequences, heads, size, dtype = form
        stored = torch.int8 if rounds else dtype
        shape = sequences, heads, capacity, rounded.stored_size(size, stored)
        with torch.inference_mode(False):  # or it could not be reordered outside that mode
            self.parts = memory.empty(shape, stored), memory.empty(shape, stored)
        for part in self.parts if zeros_from < capacity else ():
            part[:, :, zeros_from:].zero_()
        self._whole, self._row_bytes = room_of(*self.parts), shape[3] * stored.itemsize
        self.shown = 0  # the end of the rows that a caller may hold
        # For each pair of sequences, the end of the rows that they have in common. By default, 0.
        self._common: np.ndarray | None = None

    def __reduce__(self) -> Any:
        return Buffer, (self.form, self.rounds, self.capacity, self.capacity), self.parts

    def __setstate__(self, parts: tuple[Tensor, Tensor]) -> None:
        for own, saved in zip(self.parts, parts, strict=True):
            own.copy_(saved)

    def room(self, first: int, end: int) -> Room:
        """For attention over the rows from `first` on. New ones go at `end`."""
        room = self._whole.shifted(first * self._row_bytes, end - first)
        # A caller may have edited what was shown.
        return room if self._common is None or self.shown else room.with_twins(self._common - first)

    def read(self, part: int, start: int, end: int) -> Tensor:
        """Keys (0) or values (1) in the model's dtype: a view, or a copy of what rounded rows stand for."""
        rows = self.parts[part][:, :, start:end]
        if self.rounds:
            return rounded.restored(rows, *self.form[2:])
        self.shown = max(self.shown, end)
        return rows

    def write(self, start: int, keys: Tensor, values: Tensor) -> None:
        if self.rounds:
            keys, values = rounded.rounded(keys, "key"), rounded.rounded(values, "value")
        for part, rows in zip(self.parts, (keys, values), strict=True):
            part[:, :, start : start + rows.shape[2]] = rows.detach()

    def moved(self, start: int, end: int, capacity: int, sources: Tensor | None = None) -> "Buffer":
        """A new buffer that starts with these rows, of all the sequences or of those in `sources`."""
        form = self.form if sources is None else (len(sources), *self.form[1:])
        twin = Buffer(form, self.rounds, capacity, end - start)
        for to, part in zip(twin.parts, self.parts, strict=True):
            to[:, :, : end - start] = part[slice(None) if sources is None else sources, :, start:end]
        # A caller may have edited what was shown.
        if self._common is not None and sources is None and not self.shown:
            twin._common = np.maximum(self._common - start, 0)
        return twin

    def forget_from(self, end: int) -> None:
        if self._common is not None:
            self._common = np.minimum(self._common, end)

    def reorder(self, sources: np.ndarray, start: int, end: int) -> None:
        """Sequence i takes the rows of sequence sources[i]. Only rows that may differ are copied."""
        common = np.zeros((len(sources),) * 2, np.int64) if self._common is None else self._common
        np.fill_diagonal(common, end)
        changed = np.flatnonzero(sources != np.arange(len(sources)))
        if len(changed):
            first = max(start, common[changed, sources[changed]].min())
            to, origins = torch.from_numpy(changed), torch.from_numpy(sources[changed])
            for part in self.parts:
                rows = part[:, :, first:end]
                rows.index_copy_(0, to, rows.index_select(0, origins))
        self._common = common[sources][:, sources]
