"""Where one attention sublayer's keys and values lie: `Room` of csrc/kernels/transformer/batch.h."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchapprox.ops.runtime import memory
from torchapprox.ops.runtime.values import TYPES, is_plain

_STRIDED = ("data", "type", "batch", "head", "row")
ROOM_FIELDS = (*(f"{part}_{name}" for part in ("key", "value") for name in _STRIDED), "past")
ROOM_FIELDS += ("paged_keys", "paged_values")


class Room(NamedTuple):
    fields: tuple[int, ...]
    keys: Any = None  # these two keep the memory alive
    values: Any = None


def room_of(keys: Tensor, values: Tensor, past: int = 0) -> Room:
    """For checked (sequences, key heads, rows, head size) tensors. New rows go after the first `past`."""
    key = keys.data_ptr(), TYPES[keys.dtype], *keys.stride()[:3]
    value = values.data_ptr(), TYPES[values.dtype], *values.stride()[:3]
    return Room((*key, *value, past, 0, 0), keys, values)


def new_room(shape: tuple[int, ...], dtype: torch.dtype, zeroed: bool = False) -> Room:
    keys, values = memory.empty(shape, dtype), memory.empty(shape, dtype)
    return room_of(keys.zero_(), values.zero_()) if zeroed else room_of(keys, values)


def scratch_room(kind: int) -> Room:
    """Native code finds the memory itself."""
    return Room((0, kind, *(0,) * (len(ROOM_FIELDS) - 2)))


def with_pages(own: Room, keys: Tensor, values: Tensor) -> Room:
    """`own` takes the tokens' keys and values until attention has read the earlier ones from the pages."""
    return Room(
        (*own.fields[:-2], keys.data_ptr(), values.data_ptr()), (own.keys, keys), (own.values, values)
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
