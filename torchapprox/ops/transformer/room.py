"""Where one attention sublayer's keys and values lie: `Room` of csrc/kernels/transformer/batch.h."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchapprox.ops.runtime import memory
from torchapprox.ops.runtime.values import BYTES, TYPES, Strided, is_plain
from torchapprox.ops.transformer.rounded import stored_size

STORED_TYPES = {**TYPES, torch.int8: BYTES}  # int8 rows are rounded heads
ROOM_FIELDS = (*(f"{part}_{name}" for part in ("key", "value") for name, *_ in Strided._fields_), "past")
ROOM_FIELDS += ("paged_keys", "paged_values", "twins")


class Room(NamedTuple):
    fields: tuple[int, ...]
    keys: Any = None  # these three keep the memory alive
    values: Any = None
    twins: Any = None

    def shifted(self, skipped_bytes: int, past: int) -> "Room":
        """The same memory from a later row on, with new rows after the first `past` of those."""
        fields = self.fields
        key, value = fields[0] + skipped_bytes, fields[5] + skipped_bytes
        return Room((key, *fields[1:5], value, *fields[6:10], past, 0, 0, 0), self.keys, self.values)

    def with_twins(self, common: np.ndarray) -> "Room":
        """`common` has, for each pair of sequences, how many of their first rows are the same."""
        twins = np.empty((len(common), 2), np.int64)
        twins[:, 0] = earliest = (common > 0).argmax(1)
        twins[:, 1] = common[np.arange(len(common)), earliest]
        return Room((*self.fields[:-1], twins.ctypes.data), self.keys, self.values, twins)


def room_of(keys: Tensor, values: Tensor) -> Room:
    """For checked (sequences, key heads, rows, head size) tensors."""
    key = keys.data_ptr(), STORED_TYPES[keys.dtype], *keys.stride()[:3]
    value = values.data_ptr(), STORED_TYPES[values.dtype], *values.stride()[:3]
    return Room((*key, *value, 0, 0, 0, 0), keys, values)


def new_room(shape: tuple[int, ...], dtype: torch.dtype, zeroed: bool = False) -> Room:
    """`shape` ends with the head size, and `dtype` is int8 for rounded heads."""
    shape = *shape[:3], stored_size(shape[3], dtype)
    keys, values = memory.empty(shape, dtype), memory.empty(shape, dtype)
    return room_of(keys.zero_(), values.zero_()) if zeroed else room_of(keys, values)


def scratch_room(dtype: torch.dtype) -> Room:
    """Native code finds the memory itself."""
    return Room((0, STORED_TYPES[dtype], *(0,) * (len(ROOM_FIELDS) - 2)))


def with_pages(own: Room, keys: Tensor, values: Tensor) -> Room:
    """`own` takes the tokens' keys and values until attention has read the earlier ones from the pages."""
    return Room(
        (*own.fields[:-3], keys.data_ptr(), values.data_ptr(), 0), (own.keys, keys), (own.values, values)
    )


def returned_room(keys: Tensor, values: Tensor, shape: tuple[int, ...]) -> Room:
    """For keys and values that a cache has returned, when it is too late to step aside."""
    for tensor in (keys, values):
        if not (is_plain(tensor) and tensor.dtype in TYPES and tensor.shape == shape):
            raise RuntimeError(
                f"the cache returned {tensor.dtype} {tuple(tensor.shape)} on {tensor.device}, "
                f"where the block needs {shape} on the CPU"
            )
    return room_of(memory.with_unit_stride(keys), memory.with_unit_stride(values))
