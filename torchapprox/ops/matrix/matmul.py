"""Whole products of two matrices: the quickest exact one, and one in int8."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchapprox.compat.torch_internals import onednn_linear
from torchapprox.ops.linear import in_torch
from torchapprox.ops.linear.layout import BLOCK, PANEL, WIDEST_INPUT, Layer, pad_to, round_up, weight_spec
from torchapprox.ops.linear.on_cpu import prepared_bytes
from torchapprox.ops.linear.rounding import random_signs, rotate, round_channels, round_rows
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.memory import empty, with_unit_stride
from torchapprox.ops.runtime.precision import without_autocast

_SMALLEST_ONEDNN_SIDE = 64  # on thinner products, oneDNN's set-up costs more than it gains


def onednn_matmul(a: Tensor, b: Tensor) -> Tensor:
    return onednn_linear(a, b.T, None, "none", [], "")


@functools.cache
def _onednn_is_quicker() -> bool:
    """Times oneDNN against MKL. On AMD processors MKL does not use AVX-512, and oneDNN is twice as quick."""
    if onednn_linear is None or torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    square = torch.ones(512, 512, dtype=torch.float32, device="cpu")
    best: dict[Callable[..., Tensor], float] = dict.fromkeys((onednn_matmul, torch.mm), float("inf"))
    for _ in range(4):
        for product in best:
            start = time.perf_counter()
            product(square, square)
            best[product] = min(best[product], time.perf_counter() - start)
    return best[onednn_matmul] < 0.8 * best[torch.mm]


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` of two matrices, by whichever of torch's float32 libraries is quicker here."""
    plain = native.unobserved(a, b) and type(a) is type(b) is Tensor and a.is_cpu and b.is_cpu
    with without_autocast(a):
        if not (plain and a.dtype == b.dtype == torch.float32):
            return a @ b
        if min(*a.shape, b.shape[1]) >= _SMALLEST_ONEDNN_SIDE and _onednn_is_quicker():
            return onednn_matmul(a, b)
        return torch.mm(a, b, out=empty((len(a), b.shape[1])))


class RoundedLeft(NamedTuple):
    """A left factor, rotated and rounded to int8 by rows. It is valid only with the same seed and kernel."""

    shape: torch.Size
    tiles: Tensor  # the codes and their scales


class RoundedRight(NamedTuple):
    """A right factor, rotated and rounded to int8 by columns. It is valid only with the same seed."""

    shape: torch.Size
    codes: Tensor
    scales: Tensor


def can_round(factor: Tensor, inner: int) -> bool:
    """Whether a native kernel can round this factor of a product with that inner dimension."""
    return factor.numel() > 0 and inner <= WIDEST_INPUT and native.serves(factor)


@functools.lru_cache(maxsize=8)
def _input_scale(inner: int, seed: int) -> Tensor:
    return pad_to(random_signs(inner, seed, torch.device("cpu"))[None], 1, round_up(inner, BLOCK))


def rounded_left(a: Tensor, seed: int) -> RoundedLeft:
    """`a` must be real, and pass `can_round`."""
    count, inner = a.shape
    input_scale, rows = _input_scale(inner, seed), with_unit_stride(a.float())
    layer = Layer(inner, 0, 0, True, input_scale.data_ptr())
    tiles = empty((prepared_bytes(layer, count),), torch.uint8)
    native.call("prepare", layer, rows, count, rows.stride(0), tiles)
    return RoundedLeft(a.shape, tiles)


def rounded_right(b: Tensor, seed: int) -> RoundedRight:
    """`b` must be real, and pass `can_round`."""
    inner, outer = b.shape
    spec = weight_spec(inner, outer, 0)
    codes, scales = empty(*spec["codes"]), empty(*spec["scales"])
    b = b.float().resolve_neg()
    native.call("round_weight", b, inner, outer, *b.stride(), _input_scale(inner, seed), codes, scales)
    return RoundedRight(b.shape, codes, scales)


def _check_shapes(a: torch.Size, b: torch.Size) -> None:
    if not (len(a) == len(b) == 2 and a[1] == b[0]):
        raise ValueError(f"cannot multiply shapes {tuple(a)} and {tuple(b)}")


def rounded_product(a: RoundedLeft, b: RoundedRight) -> Tensor:
    """The float32 product of two factors that were rounded with one seed."""
    _check_shapes(a.shape, b.shape)
    layer = Layer(*b.shape, rank=0, bounded=True, codes=b.codes.data_ptr(), scales=b.scales.data_ptr())
    out = empty((a.shape[0], b.shape[1]))
    native.call("multiply", layer, a.tiles, len(out), out)
    return out


def int8_matmul(a: Tensor, b: Tensor, seed: int = 0) -> Tensor:
    """`a @ b` with the inner dimension rotated and both factors rounded, by rows and by columns.

    No gradient flows.
    """
    _check_shapes(a.shape, b.shape)
    if not (a.dtype == b.dtype == torch.float32 and a.device == b.device):
        raise ValueError("int8_matmul takes float32 matrices on one device")
    if not (a.numel() and b.numel()):
        return a.new_zeros(len(a), b.shape[1])
    a, b, inner = a.detach(), b.detach(), len(b)
    if inner > WIDEST_INPUT:
        head = int8_matmul(a[:, :WIDEST_INPUT], b[:WIDEST_INPUT], seed)
        return head.add_(int8_matmul(a[:, WIDEST_INPUT:], b[WIDEST_INPUT:], seed))
    if can_round(a, inner) and can_round(b, inner):
        return rounded_product(rounded_left(a, seed), rounded_right(b, seed))
    with without_autocast(a):
        signs = random_signs(inner, seed, a.device)
        rows, row_scales = round_rows(rotate(a * signs))
        channels, channel_scales = round_channels(rotate(b.T * signs))
        channels = pad_to(channels, round_up(len(channels), PANEL), channels.shape[1])
        sums = in_torch.integer_product(rows, channels)[:, : b.shape[1]]
        return (sums * channel_scales).mul_(row_scales[:, None])
