"""The one description of a call's sequences, checked once for all the blocks that share it.

csrc/kernels/transformer/batch.h is the native side.
"""

import ctypes
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchapprox.ops.runtime.memory import with_unit_stride
from torchapprox.ops.runtime.snapshot import Unsupported, needs_gradient
from torchapprox.ops.runtime.values import MASK_TYPES, TYPES, Strided, Values, integers, is_plain, values_of
from torchapprox.ops.transformer.attention import MOST_KEYS, broadcast
from torchapprox.ops.transformer.sublayer import Sublayer

SEQUENCE_FIELDS = ("top", "tokens", "column", "position", "first_key", "end_key", "origin", "places")
ANY_DISTANCE = MOST_KEYS


class BatchStruct(ctypes.Structure):
    _fields_ = [
        *integers("count", "sequences", "keys", "behind", "ahead"),
        ("mask", Strided),
        ("cosines", Values),
        ("sines", Values),
        *integers("angle_size", "angle_stride", "read_places", "write_places"),
    ]


def check_input(tensor: Any, dimensions: int, dtypes: Any = TYPES) -> None:
    """Raises `Unsupported` unless native code can read the tensor, and no gradient must reach it."""
    if not (is_plain(tensor) and tensor.dim() == dimensions and tensor.dtype in dtypes and tensor.numel()):
        raise Unsupported("an input is not a plain tensor of the usual shape and dtype")
    if tensor.requires_grad and torch.is_grad_enabled():
        raise needs_gradient()


class Packing(NamedTuple):
    """Which tokens of a (sequences, columns) input are computed. They lie end to end in the stream."""

    sequences: int
    columns: int
    spans: Sequence[tuple[int, int]] | None = None  # each sequence's first column and end. By default, all

    def each_span(self) -> Sequence[tuple[int, int]]:
        return self.spans or [(0, self.columns)] * self.sequences

    def places_in(self, wider: "Packing") -> Tensor:
        """The row of each of these tokens in the stream of a packing that has them all."""
        places, top = array("q"), 0
        for (first, end), (wider_first, wider_end) in zip(self.each_span(), wider.each_span(), strict=True):
            places.extend(range(top + first - wider_first, top + end - wider_first))
            top += wider_end - wider_first
        return torch.frombuffer(places, dtype=torch.int64)


class Sight(NamedTuple):
    """Which keys the tokens see, in numbers. A mask may hide more."""

    keys: int  # that each sequence has, its tokens' among them
    position: int = 0  # of the first column, among the keys
    behind: int = ANY_DISTANCE  # how far from its own position a token sees
    ahead: int = ANY_DISTANCE
    dropped: int = 0  # keys before the first, which a window has let go
    unmasked: Sequence[tuple[int, int]] | None = None  # each sequence's first key and end, with the dropped

    def describe(self, packing: Packing, struct: BatchStruct) -> object:
        """Writes the struct's sequences, and returns what they point at."""
        keys, position, behind, ahead, dropped, unmasked = self
        fields, top = array("q"), 0
        seen = unmasked or [(0, dropped + keys)] * packing.sequences
        for (column, end), (first_key, end_key) in zip(packing.each_span(), seen, strict=True):
            origin, end_key = first_key - dropped, min(end_key - dropped, keys)
            fields.extend(
                (top, end - column, column, position + column, max(origin, 0), max(end_key, 0), origin, 0)
            )
            top += end - column
        struct.count, struct.sequences, struct.keys = packing.sequences, fields.buffer_info()[0], keys
        struct.behind, struct.ahead = behind, ahead
        return fields


class Batch:
    """Raises `Unsupported` for arguments that do not fit the packing's input.

    Args:
        sight: A `Sight`, or `PackedRequests`.
        mask: (sequences, heads, columns, keys), where the first three may be 1. It is true where a key is
            seen, or is added to the scores.
        angles: The rotary cosines and sines, each (sequences or 1, columns, size).
    """

    def __init__(self, packing: Packing, sight: Any, mask: Any = None, angles: Any = None) -> None:
        sequences, columns, _ = self.packing = packing
        self.sight, self.keys, self.mask, self.angles = sight, sight.keys, mask, angles
        self._struct = struct = BatchStruct()
        self.address = ctypes.addressof(struct)
        self._sequences = sight.describe(packing, struct)
        if mask is not None:
            check_mask(mask, packing, sight.keys)
            self.mask = with_unit_stride(mask)
            struct.mask = broadcast(self.mask)
        self._angle_size = 0
        if angles is not None:
            if type(angles) is not tuple or len(angles) != 2:
                raise Unsupported("the rotary angles are not a pair")
            for each in angles:
                check_input(each, 3)
            count, length, size = shape = angles[0].shape
            if angles[1].shape != shape or count not in (1, sequences) or length != columns or size % 2:
                raise Unsupported("the rotary angles do not fit the input")
            self.angles = angles[0].contiguous(), angles[1].contiguous()
            struct.cosines, struct.sines = map(values_of, self.angles)
            struct.angle_size = self._angle_size = size
            struct.angle_stride = columns * size * (count > 1)

    def check(self, attention: Sublayer, keys: int, rotates_part: bool = False) -> None:
        """Raises `Unsupported` unless this also fits an attention sublayer that reads so many keys."""
        mask, size = self.mask, self._angle_size
        if keys != self.keys or (mask is not None and mask.shape[1] not in (1, attention.heads)):
            raise Unsupported("the mask does not fit the heads and keys")
        if attention.rotates and not (
            size == attention.head_size or (rotates_part and 0 < size < attention.head_size)
        ):
            raise Unsupported("the rotary angles do not fit the heads")


def check_mask(mask: Any, packing: Packing, keys: int, dtypes: Any = MASK_TYPES) -> None:
    check_input(mask, 4, dtypes)
    sequences, _, columns, length = mask.shape
    if sequences not in (1, packing.sequences) or columns not in (1, packing.columns) or length != keys:
        raise Unsupported("the mask does not fit the input")
