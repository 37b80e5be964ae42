"""A whole transformer block on the native kernel. Its reference is the model's own modules.

csrc/kernels/block.h is the native side of this.
"""

import ctypes
import struct
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchapprox.ops import memory, native
from torchapprox.ops.attention import band, broadcast, mask_fits
from torchapprox.ops.projection import Projection
from torchapprox.ops.snapshot import Unsupported
from torchapprox.ops.values import NO_TENSOR, TYPES, integers, is_plain, strided

NORMS = (None, "layer", "rms")

_PROJECT, _ATTEND_AND_FEED_FORWARD, _BOTH_HALVES = 1, 2, 3
_PASS = struct.Struct("=31q")
_MOST_SCRATCH_VALUES = (
    1 << 19
)  # a thread keeps its scratch, so what grows with the rows is torch's beyond this


class Norm(ctypes.Structure):
    _fields_ = [*integers("kind", "type", "weight", "bias"), ("epsilon", ctypes.c_double)]


class Block(ctypes.Structure):
    _fields_ = [
        *integers("width", "heads", "key_heads", "head_size", "norm_first", "activation"),
        *integers("attention_count", "feed_forward_count"),
        ("scale", ctypes.c_double),
        *((name, Norm) for name in ("attention_norm", "feed_forward_norm", "query_norm", "key_norm")),
        ("attention_in", Projection * 3),
        ("attention_out", Projection),
        ("feed_forward_in", Projection * 2),
        ("feed_forward_out", Projection),
    ]


class Context(NamedTuple):
    """What attention needs beside the block's input."""

    angles: tuple[Tensor, Tensor] | None  # rotary cosines and sines, (batch or 1, tokens, head_size)
    mask: Tensor | None
    diagonal: int | None  # as for `ops.attention.attention`
    window: int | None
    keys: int  # how many attention will read, these tokens' among them


class _Carry(threading.local):
    """The float32 values behind the 16-bit output of the last block, for as long as that output lives.

    The next block takes them up, so the residual stream is not rounded between blocks.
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


def _check_widths(block: Block) -> None:
    def widths(projections: Any) -> list[tuple[int, int]]:
        return [(each.layer.in_features, each.layer.out_features) for each in projections]

    width, inner = block.width, block.feed_forward_out.layer.in_features
    queries, keys = block.heads * block.head_size, block.key_heads * block.head_size
    separate, joined = [(width, queries), (width, keys), (width, keys)], [(width, queries + 2 * keys)]
    if not (
        block.heads > 0 < block.key_heads
        and block.heads % block.key_heads == 0
        and widths(block.attention_in[: block.attention_count]) in (separate, joined)
        and widths(block.feed_forward_in[: block.feed_forward_count])
        in ([(width, inner)], [(width, inner)] * 2)
        and widths([block.attention_out, block.feed_forward_out]) == [(queries, width), (inner, width)]
    ):
        raise Unsupported("its layers' widths do not fit together")


class BoundBlock:
    """Runs a block whose memory a `Snapshot` keeps alive. Only what `takes` has accepted may be run."""

    def __init__(self, block: Block) -> None:
        _check_widths(block)
        self._block, self._address = block, ctypes.addressof(block)
        self.width, self.heads, self.key_heads = block.width, block.heads, block.key_heads
        self.head_size = block.head_size

    def takes(self, hidden: Tensor, context: Context) -> bool:
        """`hidden` is a plain 3-D tensor."""
        (batch, tokens, width), dtype = hidden.shape, hidden.dtype
        if width != self.width or dtype not in TYPES or not (batch and tokens):
            return False
        if context.angles is not None:
            cosines, sines = context.angles
            shape = cosines.shape
            if (
                shape not in ((1, tokens, self.head_size), (batch, tokens, self.head_size))
                or self.head_size % 2
            ):
                return False
            if sines.shape != shape or cosines.dtype is not dtype or sines.dtype is not dtype:
                return False
            if not (is_plain(cosines) and is_plain(sines)):
                return False
        return context.mask is None or mask_fits(context.mask, batch, self.heads, tokens, context.keys)

    def new_heads(self, hidden: Tensor, rows: int) -> Tensor:
        """Room for keys or values."""
        return hidden.new_empty(hidden.shape[0], self.key_heads, rows, self.head_size)

    def run(
        self,
        hidden: Tensor,
        context: Context,
        room: tuple[Tensor, Tensor] | None = None,
        update: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None = None,
    ) -> Tensor:
        """The block's output.

        `room` is keys and values shaped as by `new_heads`, whose last rows are left for these tokens.
        Or `update` takes these tokens' keys and values, and returns all that attention reads.
        """
        kernel: Any = native.bound("block", 2)
        (batch, tokens, _), dtype = hidden.shape, hidden.dtype
        angles, mask, diagonal, window, keys = context
        stream = None if dtype is torch.float32 else _carry.take(hidden)
        carried, hidden = stream is not None, hidden.contiguous()
        out = hidden.new_empty(hidden.shape)
        if stream is None:
            stream = out if dtype is torch.float32 else memory.empty(hidden.shape)

        queries = None
        if update or batch * tokens * self.heads * self.head_size > _MOST_SCRATCH_VALUES:
            memory.advise(out)
            queries = memory.empty((batch, tokens, self.heads, self.head_size))
            room = room or (self.new_heads(hidden, tokens), self.new_heads(hidden, tokens))
        rotation = 0, 0, 0
        if angles is not None:
            cosines, sines = angles[0].contiguous(), angles[1].contiguous()
            rotation = cosines.data_ptr(), sines.data_ptr(), tokens * self.head_size * (cosines.shape[0] > 1)
        if mask is not None:
            mask = memory.with_unit_stride(mask)

        def call(halves: int, past: int, heads: tuple[Tensor, Tensor] | None) -> None:
            arguments = _PASS.pack(
                *(halves, batch, tokens, TYPES[dtype], hidden.data_ptr(), out.data_ptr(), stream.data_ptr()),
                *(carried, 0 if queries is None else queries.data_ptr(), *rotation, past, keys),
                *(NO_TENSOR * 2 if heads is None else strided(heads[0]) + strided(heads[1])),
                *band(tokens, keys, diagonal, window),
                *(NO_TENSOR if mask is None else broadcast(mask)),
            )
            if kernel(self._address, arguments):
                raise native.out_of_memory("block")

        if update and room:
            call(_PROJECT, 0, room)
            call(_ATTEND_AND_FEED_FORWARD, 0, self._checked(update(*room), batch, keys))
        else:
            call(_BOTH_HALVES, keys - tokens, room)
        if stream is not out:
            _carry.keep(out, stream)
        return out

    def _checked(self, heads: tuple[Tensor, Tensor], batch: int, keys: int) -> tuple[Tensor, Tensor]:
        shape = batch, self.key_heads, keys, self.head_size
        for tensor in heads:
            if not (is_plain(tensor) and tensor.dtype in TYPES and tensor.shape == shape):
                raise RuntimeError(
                    f"the cache returned {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}, "
                    f"where the block needs {shape} on the CPU"
                )
        return memory.with_unit_stride(heads[0]), memory.with_unit_stride(heads[1])
