"""The int8 layer on the native kernels. Callers must run `operator.check_operands` first."""

import ctypes
import threading

import torch
from torch import Tensor

from torchapprox.ops.linear import amx
from torchapprox.ops.linear.layout import Layer, RoundedWeight, native_layer
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.memory import empty, with_unit_stride

FEWEST_SHARED_ROWS = 24  # with fewer rows, preparing them again is quicker than comparing them
_MOST_SHARED_BYTES = 16 << 20


class _LastPrepared(threading.local):
    """The rows that this thread last prepared for layers that share a basis."""

    key: tuple[object, ...] | None = None
    rows: Tensor | None = None
    tiles: Tensor | None = None


_last = _LastPrepared()


def prepared_bytes(layer: Layer, count: int) -> int:
    size = ctypes.c_int64()
    native.call("prepared_bytes", layer, count, size)
    return size.value


def _prepare_once(layer: Layer, rows: Tensor, basis_id: str) -> Tensor:
    """Rotates and rounds the rows, or reuses the result if a sibling layer has just done so."""
    size = prepared_bytes(layer, len(rows))
    # Compare the rows with a saved copy, since tensors made in inference mode have no version counter.
    key, known, _last.key = (basis_id, layer.rank, native.kernel_name(), rows.shape), _last.key, None
    if _last.rows is None or len(_last.rows) < rows.numel():
        _last.rows = empty((rows.numel(),))
    if _last.tiles is None or len(_last.tiles) < size:
        _last.tiles = empty((size,), torch.uint8)
    changed = ctypes.c_int64(key != known)
    native.call("remember_rows", rows, len(rows), rows.stride(0), layer.in_features, _last.rows, changed)
    if changed.value:
        native.call("prepare", layer, rows, len(rows), rows.stride(0), _last.tiles)
    _last.key = key
    return _last.tiles


def linear(
    rows: Tensor, weight: RoundedWeight, bias: Tensor | None, out_features: int, bounded: bool, basis_id: str
) -> Tensor:
    count, in_features = rows.shape
    out = empty((count, out_features))
    if not count:
        return out
    rows = with_unit_stride(rows)
    layer = native_layer(weight, bias, in_features, out_features, bounded)
    if count >= FEWEST_SHARED_ROWS:
        if basis_id and rows.nbytes <= _MOST_SHARED_BYTES:
            amx.multiply(layer, _prepare_once(layer, rows, basis_id), out)
            return out
        if amx.may_be_quicker(layer, count):
            tiles = empty((prepared_bytes(layer, count),), torch.uint8)
            native.call("prepare", layer, rows, count, rows.stride(0), tiles)
            amx.multiply(layer, tiles, out)
            return out
    native.call("linear", layer, rows, count, rows.stride(0), out)
    return out
