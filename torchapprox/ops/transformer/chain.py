"""Runs sublayers natively, one after another, on one float32 residual stream."""

import ctypes
import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.runtime import memory, native
from torchapprox.ops.runtime.values import TYPES, Strided, is_plain, strided
from torchapprox.ops.transformer.context import AttentionContext
from torchapprox.ops.transformer.sublayer import Pages, Step, Stream, Sublayer

Heads = tuple[Tensor, Tensor]  # keys and values, each (batch, key heads, rows, head size)

_PROJECT, _ATTEND = 1, 2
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
    """Takes sublayers in order, and may put off running them until `finish`.

    The caller has checked the (batch, tokens, width) hidden states, each sublayer's widths and each context.
    """

    def __init__(self, hidden: Tensor, follows_block: bool = True) -> None:
        self._dtype = hidden.dtype
        self._batch, self._tokens, _ = hidden.shape
        carried = _carry.take(hidden) if follows_block else None
        self._stream = _float32_copy(hidden) if carried is None else carried
        self._queries: Tensor | None = None  # (batch, tokens, heads · head size), unless they are scratch
        self._heads: Heads | None = None
        self._steps: list[Step] = []
        self._held: list[object] = []  # what the steps point at

    def feed_forward(self, sublayer: Sublayer) -> None:
        self._queue(Step(ctypes.addressof(sublayer)), sublayer)

    def attend(
        self,
        sublayer: Sublayer,
        context: AttentionContext,
        keys: int,
        causal: bool,
        room: Heads | None = None,
        update: Callable[[Tensor, Tensor], Heads] | None = None,
        last_tokens: int = 0,
        beside: Sublayer | None = None,
        pages: Pages | None = None,
    ) -> None:
        """Attention over so many keys. With `causal`, token i sees only the first i + 1.

        Args:
            room: Keys and values. Self-attention fills their last rows, and cross-attention only reads them.
            update: In place of `room`, takes these tokens' keys and values, and returns all of them.
            last_tokens: If given, only so many tokens stay in the stream.
            beside: A feed-forward sublayer that reads the same stream as attention does, and not its result.
            pages: In place of `room`, the paged cache of the requests in the stream. No token is dropped.
        """
        tokens, width = self._tokens, sublayer.heads * sublayer.head_size
        diagonal = 0 if causal else keys
        drops_tokens = 0 < last_tokens < tokens and pages is None
        in_phases = drops_tokens or update is not None or beside is not None
        if in_phases or self._batch * tokens * width > _MOST_SCRATCH_VALUES:
            self._hold_queries(width)
            room = room or self._new_heads(sublayer, shared=update is None)
        elif self._queries is not None:
            self._hold_queries(width)
        if not in_phases:
            self._queue_attention(sublayer, context, _PROJECT | _ATTEND, keys, diagonal, room, pages)
            return

        assert room is not None
        self._queue_attention(sublayer, context, _PROJECT, room[0].shape[2], diagonal, room)
        if update is not None:
            self._run()
            room = checked_heads(update(*room), (self._batch, sublayer.key_heads, keys, sublayer.head_size))
        if drops_tokens:
            self._run()
            context, diagonal = self._keep_last(last_tokens, context), diagonal + tokens - last_tokens
        if beside is not None:
            self.feed_forward(beside)
        self._queue_attention(sublayer, context, _ATTEND, keys, diagonal, room, pages)

    def keys_and_values(self, sublayer: Sublayer) -> Heads:
        """What a sublayer with no query heads makes of the stream, for cross-attention to read."""
        heads = self._new_heads(sublayer, shared=False)
        self._queue_attention(sublayer, AttentionContext(self._stream), _PROJECT, self._tokens, 0, heads)
        self._run()
        return heads

    def finish(self, clamps: bool = False) -> Tensor:
        """The hidden states after the last sublayer, in the dtype that they came in.

        With `clamps`, float16 ones stay finite, as some families see to.
        """
        self._run()
        if clamps and self._dtype is torch.float16:
            self._stream.clamp_(-_LARGEST_CLAMPED, _LARGEST_CLAMPED)
        output = self._stream.to(self._dtype)
        if output is not self._stream:
            _carry.keep(output, self._stream)
        return output

    def _hold_queries(self, width: int) -> None:
        if self._queries is None or self._queries.shape[2] != width:
            self._run()
            self._queries = memory.empty((self._batch, self._tokens, width))

    def _new_heads(self, sublayer: Sublayer, shared: bool) -> Heads:
        """Room for these tokens' keys and values alone. Sublayers share it unless a cache may keep it."""
        shape = self._batch, sublayer.key_heads, self._tokens, sublayer.head_size
        if not shared or self._heads is None or self._heads[0].shape != shape:
            self._heads = memory.empty(shape, self._dtype), memory.empty(shape, self._dtype)
        return self._heads

    def _keep_last(self, count: int, context: AttentionContext) -> AttentionContext:
        assert self._queries is not None
        self._tokens = count
        self._stream = self._stream[:, -count:].contiguous()
        self._queries = self._queries[:, -count:].contiguous()
        return AttentionContext(self._stream, None if context.mask is None else context.mask[:, :, -count:])

    def _queue_attention(
        self,
        sublayer: Sublayer,
        context: AttentionContext,
        phases: int,
        keys: int,
        diagonal: int,
        room: Heads | None,
        pages: Pages | None = None,
    ) -> None:
        places = map(strided, room) if room else [Strided(0, TYPES[self._dtype])]
        step = Step(ctypes.addressof(sublayer), context.address, phases, keys, diagonal, *places)
        if pages is not None:
            step.pages = pages
        self._queue(step, (sublayer, context, room, pages))

    def _queue(self, step: Step, pointed_at: object) -> None:
        self._steps.append(step)
        self._held.append(pointed_at)
        if self._batch * self._tokens * len(self._steps) >= _MOST_ROWS_OF_ONE_CALL:
            self._run()

    def _run(self) -> None:
        if not self._steps:
            return
        kernel: Any = native.bound("sublayers", 3)
        queries = 0 if self._queries is None else self._queries.data_ptr()
        stream = Stream(self._stream.data_ptr(), self._batch, self._tokens, queries)
        if kernel(ctypes.addressof(stream), (Step * len(self._steps))(*self._steps), len(self._steps)):
            raise native.out_of_memory("sublayers")
        self._steps.clear()
        self._held.clear()


def _float32_copy(hidden: Tensor) -> Tensor:
    return hidden.to(torch.float32, copy=True, memory_format=torch.contiguous_format)


def checked_heads(heads: Heads, shape: tuple[int, ...]) -> Heads:
    """Keys and values that a cache has returned, as native code can read them."""
    for tensor in heads:
        if not (is_plain(tensor) and tensor.dtype in TYPES and tensor.shape == shape):
            raise RuntimeError(
                f"the cache returned {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}, "
                f"where the block needs {shape} on the CPU"
            )
    return memory.with_unit_stride(heads[0]), memory.with_unit_stride(heads[1])
