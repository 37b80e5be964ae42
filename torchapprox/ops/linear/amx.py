"""On a processor with AMX, uses torch's int8 product for the layer where that is measured to be quicker.

The input's preparation and the final scaling stay native, and integer sums are exact, so both routes give the
same bits.
"""

import functools
import time

import torch
from torch import Tensor

from torchapprox.compat.torch_internals import int_mm
from torchapprox.ops.linear import in_torch
from torchapprox.ops.linear.layout import BLOCK, PANEL, Layer, round_up
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.memory import empty

_FEWEST_ROWS = 32  # with fewer, unpacking the weight costs more than AMX saves
_MOST_TIMED_ROWS = 1024
_ROUNDS = 3
_NEEDED_SHARE = 0.95  # of the native time; near a tie the native route wins, as it needs no temporaries

_torch_is_quicker: dict[tuple[object, ...], bool] = {}


@functools.cache
def torch_has_amx() -> bool:
    return "amx_int8" in native.processor_features() and in_torch.int_mm_is_usable(torch.device("cpu"))


def _kind(layer: Layer, count: int) -> tuple[object, ...]:
    """The key under which similar calls share one timing."""
    rows = min(count, _MOST_TIMED_ROWS).bit_length()
    return layer.in_features, layer.out_features, rows, torch.get_num_threads(), native.kernel_name()


def may_be_quicker(layer: Layer, count: int) -> bool:
    """False once torch's product has lost on this kind of call, and always without AMX."""
    return count >= _FEWEST_ROWS and torch_has_amx() and _torch_is_quicker.get(_kind(layer, count), True)


def _with_torch(layer: Layer, tiles: Tensor, out: Tensor) -> None:
    count, padded = len(out), round_up(layer.in_features, BLOCK)
    codes = empty((count, padded), torch.int8)
    channels = empty((round_up(layer.out_features, PANEL), padded), torch.int8)
    native.call("plain_rows", layer, tiles, count, codes)
    native.call("plain_channels", layer, channels)
    int_mm(codes, channels[: layer.out_features].T, out=out.view(torch.int32))
    native.call("finish_sums", layer, tiles, out, count, out)


def _with_own_tile(layer: Layer, tiles: Tensor, out: Tensor) -> None:
    native.call("multiply", layer, tiles, len(out), out)


def _torch_wins(layer: Layer, tiles: Tensor, out: Tensor) -> bool:
    """Whether torch's route is quicker on these rows and gives the same bits. Overwrites `out`."""
    outputs = {_with_torch: empty(out.shape), _with_own_tile: out}
    best = dict.fromkeys(outputs, float("inf"))
    for _ in range(_ROUNDS):  # several, because oneDNN compiles its kernel in the first
        for route, output in outputs.items():
            start = time.perf_counter()
            route(layer, tiles, output)
            best[route] = min(best[route], time.perf_counter() - start)
    same = torch.equal(*(output.view(torch.int32) for output in outputs.values()))
    return same and best[_with_torch] < _NEEDED_SHARE * best[_with_own_tile]


def multiply(layer: Layer, tiles: Tensor, out: Tensor) -> None:
    """Fills `out` from prepared rows, by the quicker route."""
    if may_be_quicker(layer, len(out)) and (kind := _kind(layer, len(out))) not in _torch_is_quicker:
        _torch_is_quicker[kind] = _torch_wins(layer, tiles, out[:_MOST_TIMED_ROWS])
    route = _with_torch if may_be_quicker(layer, len(out)) else _with_own_tile
    route(layer, tiles, out)
