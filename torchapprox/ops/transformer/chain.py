"""Runs sublayers natively, one after another, on one float32 residual stream."""

import ctypes
import threading
import weakref
from array import array
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.runtime import memory, native
from torchapprox.ops.transformer.batch import Batch, Packing
from torchapprox.ops.transformer.room import ROOM_FIELDS, Room, new_room, scratch_room
from torchapprox.ops.transformer.sublayer import Sublayer

PROJECT, ATTEND = 1, 2
# `Step` of csrc/kernels/transformer/sublayer.h. A flat array of them is far quicker to fill than structs.
STEP_FIELDS = ("sublayer", "batch", "phases", *ROOM_FIELDS, "weights", "columns")

_ONLY_FOR_ATTENTION = (0,) * (len(STEP_FIELDS) - 1)
_LARGEST_CLAMPED = torch.finfo(torch.float16).max - 1000
_MOST_SCRATCH_VALUES = 1 << 19  # a thread never frees its scratch, so larger arrays come from torch
_MOST_ROWS_OF_ONE_CALL = 1024  # summed over its sublayers; Python sees Ctrl-C only between native calls


class _Carry(threading.local):
    """Lets the blocks of a 16-bit model pass float32 values to each other when they are called one by one.

    If a hook changed the 16-bit tensor in between, the changed values are used.
    """

    output: Callable[[], Tensor | None] = staticmethod(lambda: None)
    stream: list[Tensor]  # emptied when the output is freed

    def keep(self, output: Tensor, stream: Tensor) -> None:
        holder = self.stream = [stream]
        self.output = weakref.ref(output, lambda _: holder.clear())

    def take(self, hidden: Tensor) -> Tensor | None:
        if self.output() is not hidden or not self.stream or self.stream[0].shape != hidden.shape:
            return None
        stream = self.stream.pop()
        return torch.where(stream.to(hidden.dtype) == hidden, stream, hidden).contiguous()


_carry = _Carry()


class Chain:
    """Takes sublayers in order, and may put off running them until `run` or `finish`.

    The caller has checked the (sequences, columns, width) hidden states, and that each sublayer, batch and
    room fits them and the packing.
    """

    def __init__(
        self, hidden: Tensor, packing: Packing, follows_block: bool = True, rounds: bool = False
    ) -> None:
        self.stored = torch.int8 if rounds else hidden.dtype  # the dtype of keys that no cache keeps
        self._dtype, self._shape = hidden.dtype, hidden.shape
        stream = _carry.take(hidden) if follows_block else None
        self._places = None  # of the stream's rows in the output, unless they fill it
        if packing.spans:
            self._places = packing.places_in(packing._replace(spans=None))
            stream = hidden.flatten(0, 1).index_select(0, self._places).float()
        elif stream is None:
            stream = hidden.to(torch.float32, copy=True, memory_format=torch.contiguous_format)
        self._packing, self._stream, self._rows = packing, stream, stream.numel() // self._shape[2]
        self._queries: Tensor | None = None  # (rows, heads · head size), unless they are scratch
        self._room: tuple[object, Room] | None = None  # for what shape, and the room that sublayers share
        self._steps: list[int] = []
        self._held: list[object] = []  # what the steps point at

    def feed_forward(self, sublayer: Sublayer) -> None:
        self._queue((ctypes.addressof(sublayer), *_ONLY_FOR_ATTENTION), sublayer)

    def attend(
        self,
        sublayer: Sublayer,
        batch: Batch,
        room: Room | None = None,
        phases: int = PROJECT | ATTEND,
        weights: Tensor | None = None,
    ) -> None:
        """Self-attention fills its tokens' rows of the room, and cross-attention only reads it.

        Args:
            room: With none, the keys and values last only until the next sublayer projects its own.
            phases: Between the two, the caller may store the keys, `keep` fewer tokens, or change the stream.
            weights: Float32 zeros that take the softmax: (sequences, heads, columns, keys).
        """
        sequences, columns, _ = self._packing
        width = sublayer.heads * sublayer.head_size
        in_scratch = phases == PROJECT | ATTEND and sequences * columns * width <= _MOST_SCRATCH_VALUES
        if width and (self._queries is not None or not in_scratch):
            self._hold_queries(width)
        if room is None:
            room = scratch_room(self.stored) if in_scratch else self._shared_room(sublayer)
        taken = 0 if weights is None else weights.data_ptr()
        step = ctypes.addressof(sublayer), batch.address, phases, *room.fields, taken, columns
        self._queue(step, (sublayer, batch, room, weights))

    def keep(self, first: int, end: int) -> Packing:
        """Drops all but these columns, which every sequence must have in the stream. Only they are output."""
        assert self._queries is not None
        self.run()
        sequences, _, width = self._shape
        kept = self._packing._replace(spans=[(first, end)] * sequences)
        places = kept.places_in(self._packing)
        self._stream = self._stream.view(-1, width).index_select(0, places)
        self._queries = self._queries.index_select(0, places)
        self._packing, self._places, self._rows = kept, None, len(places)
        self._shape = torch.Size((sequences, end - first, width))
        return kept

    def run(self) -> None:
        if not self._steps:
            return
        kernel: Any = native.bound("sublayers", 3)
        queries = 0 if self._queries is None else self._queries.data_ptr()
        stream, steps = array("q", (self._stream.data_ptr(), self._rows, queries)), array("q", self._steps)
        if kernel(stream.buffer_info()[0], steps.buffer_info()[0], len(self._held)):
            raise native.out_of_memory("sublayers")
        self._steps.clear()
        self._held.clear()

    def finish(self, clamps: bool = False) -> Tensor:
        """The hidden states after the last sublayer, in the dtype that they came in. Skipped ones are zeros.

        With `clamps`, float16 ones stay finite, as some families see to.
        """
        self.run()
        stream, shape = self._stream, self._shape
        if clamps and self._dtype is torch.float16:
            stream.clamp_(-_LARGEST_CLAMPED, _LARGEST_CLAMPED)
        output = stream.to(self._dtype)
        if self._places is not None:
            return (
                output.new_zeros(shape[:2].numel(), shape[2]).index_copy_(0, self._places, output).view(shape)
            )
        if stream.dim() == 2:
            return output.view(shape)
        if output is not stream:
            _carry.keep(output, stream)
        return output

    def _hold_queries(self, width: int) -> None:
        if self._queries is None or self._queries.shape[1] != width:
            self.run()
            self._queries = memory.empty((self._rows, width))

    def _shared_room(self, sublayer: Sublayer) -> Room:
        shape = self._packing.sequences, sublayer.key_heads, self._packing.columns, sublayer.head_size
        if self._room is None or self._room[0] != shape:
            self._room = shape, new_room(shape, self.stored)
        return self._room[1]

    def _queue(self, step: tuple[int, ...], pointed_at: object) -> None:
        self._steps += step
        self._held.append(pointed_at)
        if self._rows * len(self._held) >= _MOST_ROWS_OF_ONE_CALL:
            self.run()
