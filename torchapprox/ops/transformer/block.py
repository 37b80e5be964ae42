"""A whole transformer block, as native code reads it. Its reference is the model's own modules.

csrc/kernels/transformer/block.h is the native side of this.
"""

import ctypes
from typing import Any, NamedTuple

from torch import Tensor

from torchapprox.ops.linear.projection import Projection
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported
from torchapprox.ops.runtime.values import TYPES, integers, is_plain
from torchapprox.ops.transformer.attention import mask_fits

NORMS = (None, "layer", "rms")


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
    """A block for a `Chain` to run. The snapshot keeps its memory alive."""

    def __init__(self, block: Block, snapshot: Snapshot) -> None:
        _check_widths(block)
        self._block, self.snapshot, self.address = block, snapshot, ctypes.addressof(block)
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
