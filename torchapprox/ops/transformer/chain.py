"""Runs native blocks, one after another, on one float32 residual stream."""

import ctypes
import struct
import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.runtime import memory, native
from torchapprox.ops.runtime.values import NO_TENSOR, TYPES, is_plain, strided
from torchapprox.ops.transformer.attention import band, broadcast
from torchapprox.ops.transformer.block import BoundBlock, Context

Heads = tuple[Tensor, Tensor]

_PROJECT, _ATTEND_AND_FEED_FORWARD, _BOTH_HALVES = 1, 2, 3
# `Pass` of csrc/kernels/transformer/block.h, and the place of its `output`.
_PASS, _OUTPUT = struct.Struct("=32q"), 6
_Aside = ctypes.CFUNCTYPE(None)
_MOST_SCRATCH_VALUES = 1 << 19  # a thread keeps its scratch, so more than this is torch's to hold
_MOST_ROWS_OF_ONE_CALL = 16  # with more, Python gets control between blocks, and so does Ctrl-C


class _Carry(threading.local):
    """The float32 values behind the 16-bit output of the last chain, for as long as that output lives.

    The next chain takes them up, so the residual stream is not rounded between blocks.
    """

    output: Callable[[], Tensor | None] = staticmethod(lambda: None)
    stream: list[Tensor]

    def keep(self, output: Tensor, stream: Tensor) -> None:
        holder = self.stream = [stream]
        self.output = weakref.ref(output, lambda _: holder.clear())

    def take(self, input: Tensor) -> Tensor | None:
        if self.output() is input and self.stream and self.stream[0].shape == input.shape:
            return self.stream.pop()
        return None


_carry = _Carry()


class Chain:
    """`output` has its values after `finish`. Until then nothing that a block was given may change."""

    def __init__(self, hidden: Tensor) -> None:
        """`hidden` is a plain 3-D tensor."""
        self._batch, self._tokens, _ = hidden.shape
        self._type, wide = TYPES[hidden.dtype], hidden.dtype is torch.float32
        carried = None if wide else _carry.take(hidden)
        self.output = hidden.new_empty(hidden.shape)
        memory.advise(self.output)
        self._stream = self.output if wide else memory.empty(hidden.shape) if carried is None else carried
        hidden = hidden.contiguous()
        self._source = hidden.data_ptr(), carried is not None
        self._passes: list[list[int]] = []
        self._held: list[object] = [hidden]  # whatever the passes point at
        self._spares: dict[tuple[str, tuple[int, ...]], Tensor] = {}
        self.is_running = False  # no block that has an `update` may be added then
        self.cache_index = -1  # of the last cache layer that a block was given

    def add(
        self,
        block: BoundBlock,
        context: Context,
        room: Heads | None = None,
        update: Callable[[Tensor, Tensor], Heads] | None = None,
    ) -> None:
        """Takes a block whose `takes` has accepted `output` and this context.

        `room` is keys and values shaped as by `new_heads`, whose last rows are left for these tokens.
        Or `update` takes these tokens' keys and values, and returns all that attention reads.
        """
        batch, tokens = self._batch, self._tokens
        angles, mask, diagonal, window, keys = context
        queries = 0
        if update or batch * tokens * block.heads * block.head_size > _MOST_SCRATCH_VALUES:
            shape = batch, tokens, block.heads, block.head_size
            queries = self._spare("queries", shape, torch.float32).data_ptr()
        rotation = 0, 0, 0
        if angles is not None:
            angles = cosines, sines = angles[0].contiguous(), angles[1].contiguous()
            rotation = cosines.data_ptr(), sines.data_ptr(), tokens * block.head_size * (cosines.shape[0] > 1)
        if mask is not None:
            mask = memory.with_unit_stride(mask)
        hiding = *band(tokens, keys, diagonal, window), *(NO_TENSOR if mask is None else broadcast(mask))

        def queue(halves: int, past: int, heads: Any) -> None:
            (input, carried), self._source = self._source, (0, False)
            start = block.address, halves, batch, tokens, self._type, input, 0, self._stream.data_ptr()
            places = strided(heads[0]) + strided(heads[1]) if heads else NO_TENSOR * 2
            self._passes.append([*start, carried, queries, *rotation, past, keys, *places, *hiding])
            self._held.append((block, angles, mask, heads))

        if update:
            fresh = block.new_heads(self.output, tokens), block.new_heads(self.output, tokens)
            queue(_PROJECT, 0, fresh)
            self._run()
            self._held.clear()
            queue(_ATTEND_AND_FEED_FORWARD, 0, _checked(update(*fresh), block, batch, keys))
        else:
            if queries and not room:
                shape, dtype = (batch, block.key_heads, tokens, block.head_size), self.output.dtype
                room = self._spare("keys", shape, dtype), self._spare("values", shape, dtype)
            queue(_BOTH_HALVES, keys - tokens, room)

    def run_beside(self, work: Callable[[], bool]) -> bool:
        """Returns work(), which may add blocks. Meanwhile torch's other threads start on those that wait."""
        if self._batch * self._tokens > _MOST_ROWS_OF_ONE_CALL or torch.get_num_threads() == 1:
            return work()
        outcome: list[Any] = []

        def aside() -> None:
            try:
                outcome.append(work())
            except BaseException as error:  # ctypes would swallow it
                outcome.append(error)

        self._run(kept_back=1, aside=_Aside(aside))  # the last pass may have to write the output
        if not outcome:  # Ctrl-C came just outside the `try`
            raise KeyboardInterrupt
        if isinstance(outcome[0], BaseException):
            raise outcome[0]
        return outcome[0]

    def finish(self) -> Tensor:
        self._passes[-1][_OUTPUT] = self.output.data_ptr()
        self._run()
        if self._stream is not self.output:
            _carry.keep(self.output, self._stream)
        return self.output

    def _spare(self, use: str, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """The blocks take turns on the same tensors."""
        if (use, shape) not in self._spares:
            self._spares[use, shape] = memory.empty(shape, dtype)
        return self._spares[use, shape]

    def _run(self, kept_back: int = 0, aside: Any = None) -> None:
        kernel: Any = native.bound("blocks", 3)
        count = len(self._passes) - kept_back
        passes = [_PASS.pack(*fields) for fields in self._passes[:count]]
        del self._passes[:count]
        calls = [b"".join(passes)] if self._batch * self._tokens <= _MOST_ROWS_OF_ONE_CALL else passes
        self.is_running = True
        failed = any(kernel(call, len(call) // _PASS.size, aside) for call in calls)
        self.is_running = False
        if failed:
            raise native.out_of_memory("blocks")


def _checked(heads: Heads, block: BoundBlock, batch: int, keys: int) -> Heads:
    shape = batch, block.key_heads, keys, block.head_size
    for tensor in heads:
        if not (is_plain(tensor) and tensor.dtype in TYPES and tensor.shape == shape):
            raise RuntimeError(
                f"the cache returned {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}, "
                f"where the block needs {shape} on the CPU"
            )
    return memory.with_unit_stride(heads[0]), memory.with_unit_stride(heads[1])
