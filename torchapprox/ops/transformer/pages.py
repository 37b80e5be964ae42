"""Requests that are packed into one sequence, and the paged cache that holds their earlier keys and values.

csrc/kernels/transformer/batch.h is the native side. Native code checks no index, so all are checked
here.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.batch import ANY_DISTANCE, SEQUENCE_FIELDS, BatchStruct, Packing, check_input
from torchapprox.ops.transformer.room import Room, new_room, with_pages
from torchapprox.ops.transformer.rounded import stored_size
from torchapprox.ops.transformer.sublayer import Sublayer


class PackedRequests:
    """What the layers of one type share in one step. Raises `Unsupported` if the arguments disagree.

    Args:
        token_starts: Where each request's tokens start in the sequence, and then where the last one's end.
        key_starts: The same for their keys. A request's keys are its earlier ones, and then its tokens'.
        read_places: The cache's row for each key. It may be empty if no request has earlier keys.
        write_places: The cache's row for each token.
        window: Unless it is 0, the most keys that a token sees.
        unwritten: What `read_places` has for a token's own key. By default, the row that it is written to.
        positions: Each token's position in its request. They tell how many keys a window has dropped.
    """

    def __init__(
        self,
        token_starts: Any,
        key_starts: Any,
        read_places: Any,
        write_places: Any,
        window: int = 0,
        unwritten: int | None = None,
        positions: Any = None,
    ) -> None:
        tokens, keys, read, write = map(_own_copy, (token_starts, key_starts, read_places, write_places))
        if not (len(tokens) == len(keys) > 1 and tokens[0] == keys[0] == 0 and tokens[-1] == len(write) > 0):
            raise Unsupported("the requests' lengths do not fit their tokens")
        counts, earlier = np.diff(tokens), keys - tokens
        if min(counts.min(), np.diff(earlier).min(), window) < 0:
            raise Unsupported("a request has a negative length")
        if earlier[-1]:
            own = np.arange(len(write)) + np.repeat(earlier[1:], counts)
            if len(read) != keys[-1] or (read[own] != (write if unwritten is None else unwritten)).any():
                raise Unsupported("the requests' keys do not end with their tokens'")
        if min(read.min(initial=0), write.min()) < 0:
            raise Unsupported("a row of the cache is negative")
        self.keys, self.all_keys = len(write), int(keys[-1])  # the first counts the tokens' own
        self._rows = 1 + int(max(read.max(initial=0), write.max()))
        self._read, self._write, self._behind = read, write, window - 1 if window else ANY_DISTANCE
        own_fields = {"top": tokens[:-1], "tokens": counts, "column": tokens[:-1], "places": keys[:-1]}
        own_fields |= {"position": np.diff(earlier), "end_key": np.diff(keys)}
        if window and type(positions) is Tensor and positions.numel() == len(write):
            firsts = _own_copy(positions.flatten())[np.minimum(tokens[:-1], len(write) - 1)]
            own_fields["origin"] = np.clip(own_fields["position"] - firsts, -ANY_DISTANCE, 0)
        self._sequences = np.stack([own_fields.get(name, 0 * counts) for name in SEQUENCE_FIELDS], 1)
        self._own_rooms: dict[object, Room] = {}

    def describe(self, packing: Packing, struct: BatchStruct) -> object:
        """As `Sight.describe`."""
        if packing != (1, self.keys, None):
            raise Unsupported("the requests do not fit the input")
        struct.count, struct.sequences = len(self._sequences), self._sequences.ctypes.data
        struct.keys, struct.behind, struct.ahead = self.keys, self._behind, 0
        struct.read_places, struct.write_places = self._read.ctypes.data, self._write.ctypes.data
        return self

    def room(self, keys: Any, values: Any, attention: Sublayer, hidden: Tensor) -> Room:
        """One layer's (rows, key heads, head size) keys and values. Raises `Unsupported` unless they fit."""
        if hidden.shape[:2] != (1, self.keys):
            raise Unsupported("the requests do not fit the input")
        for each in (keys, values):
            check_input(each, 3, (keys.dtype,) if keys.dtype is torch.int8 else (hidden.dtype,))
            rows, *head = each.shape
            if rows < self._rows or head != [
                attention.key_heads,
                stored_size(attention.head_size, keys.dtype),
            ]:
                raise Unsupported("the paged cache does not fit the block and the requests")
            if not (each.is_contiguous() and each.untyped_storage().nbytes()):
                raise Unsupported("the paged cache is not dense, or its memory has been released")
        shape = 1, attention.key_heads, self.keys, attention.head_size
        if (own := self._own_rooms.get((shape, keys.dtype))) is None:
            own = self._own_rooms[shape, keys.dtype] = new_room(shape, keys.dtype)
        return with_pages(own, keys, values)


def _own_copy(indices: Any) -> np.ndarray:
    """Nobody can edit it between the checks and the kernel."""
    if not (type(indices) is Tensor and indices.is_cpu and indices.dim() == 1):
        raise Unsupported("the requests' indices are not plain tensors")
    if indices.dtype not in (torch.int32, torch.int64):
        raise Unsupported("the requests' indices are not integers")
    return indices.numpy().astype(np.int64)
