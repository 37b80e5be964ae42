"""Whole products of two matrices: the quickest exact one, and one in int8."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchapprox.compat.torch_internals import onednn_linear
from torchapprox.ops.linear import in_torch
from torchapprox.ops.linear.layout import (
    BLOCK,
    PANEL,
    RANK_STEP,
    WIDEST_INPUT,
    Layer,
    pack_projected,
    pad_to,
    round_up,
    weight_spec,
)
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


class Rounded(NamedTuple):
    """A matrix already rotated and rounded to int8. It is valid only with the same seed and kernel."""

    shape: torch.Size
    codes: Tensor  # for a left factor, the prepared tiles, which include the scales
    scales: Tensor | None = None


def _check(a: Tensor | Rounded, b: Tensor | Rounded) -> None:
    if not (len(a.shape) == len(b.shape) == 2 and a.shape[1] == b.shape[0]):
        raise ValueError(f"cannot multiply shapes {tuple(a.shape)} and {tuple(b.shape)}")
    kinds = {
        (x.dtype, x.device) if isinstance(x, Tensor) else (torch.float32, x.codes.device) for x in (a, b)
    }
    if len(kinds) != 1 or kinds.pop()[0] != torch.float32:
        raise ValueError("int8_matmul takes float32 matrices on one device")


def _can_round(factor: Tensor, inner: int) -> bool:
    fits = factor.dtype == torch.float32 and factor.numel() > 0 and inner <= WIDEST_INPUT
    return fits and native.serves(factor)


def _input_scale(inner: int, seed: int) -> Tensor:
    return pad_to(random_signs(inner, seed, torch.device("cpu"))[None], 1, round_up(inner, BLOCK))


def rounded_left(a: Tensor, seed: int) -> Tensor | Rounded:
    """Rounds the left factor of `int8_matmul` in advance. Without a native kernel it returns `a`."""
    count, inner = a.shape
    if not _can_round(a, inner):
        return a
    input_scale, rows = _input_scale(inner, seed), with_unit_stride(a)
    layer = Layer(inner, 0, 0, True, input_scale.data_ptr())
    tiles = empty((prepared_bytes(layer, count),), torch.uint8)
    native.call("prepare", layer, rows, count, rows.stride(0), tiles)
    return Rounded(a.shape, tiles)


def rounded_right(b: Tensor, seed: int) -> Tensor | Rounded:
    """Rounds the right factor of `int8_matmul` in advance. Without a native kernel it returns `b`."""
    inner, outer = b.shape
    if not _can_round(b, inner):
        return b
    spec = weight_spec(inner, outer, 0)
    codes, scales = empty(*spec["codes"]), empty(*spec["scales"])
    b = b.resolve_neg()
    native.call("round_weight", b, inner, outer, *b.stride(), _input_scale(inner, seed), codes, scales)
    return Rounded(b.shape, codes, scales)


def _native_int8_matmul(a: Tensor | Rounded, b: Rounded, seed: int, left: Tensor, right: Tensor) -> Tensor:
    assert b.scales is not None
    (count, inner), outer, rank = a.shape, b.shape[1], round_up(len(right), RANK_STEP)
    input_scale, projected = _input_scale(inner, seed), pack_projected(right.resolve_neg())
    pointers = input_scale.data_ptr(), None, projected.data_ptr(), b.codes.data_ptr(), b.scales.data_ptr()
    layer, out = Layer(inner, outer, rank, True, *pointers), empty((count, outer))
    if isinstance(a, Rounded):
        native.call("multiply", layer, a.codes, count, out, 0)
    else:
        rows, coefficients = with_unit_stride(a), pad_to(left, count, rank).contiguous().resolve_neg()
        native.call("linear", layer, rows, count, rows.stride(0), coefficients, out, 0)
    return out


def int8_matmul(
    a: Tensor | Rounded, b: Tensor | Rounded, seed: int = 0, addend: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """`a @ b` with the inner dimension rotated and both factors rounded, by rows and by columns.

    `addend=(left, right)` adds that thin product in float32, and needs `a` as a tensor. No gradient flows.
    """
    _check(a, b)
    like = a if isinstance(a, Tensor) else a.codes
    if addend is None:
        left, right = (
            like.new_empty(shape, dtype=torch.float32) for shape in ((a.shape[0], 0), (0, b.shape[1]))
        )
    else:
        left, right = (part.detach() for part in addend)
        _check(left, right)
        if (len(left), right.shape[1]) != (a.shape[0], b.shape[1]) or isinstance(a, Rounded):
            raise ValueError("the addend's product must have the shape of a @ b, with a not yet rounded")
        if left.device != like.device:
            raise ValueError("int8_matmul takes float32 matrices on one device")
    with without_autocast(like):
        if not (a.shape.numel() and b.shape.numel()):
            return left @ right
        if all(map(native.serves, (like, left, right))):
            b = rounded_right(b, seed) if isinstance(b, Tensor) else b
            if isinstance(b, Rounded):
                return _native_int8_matmul(a, b, seed, left, right)
        if isinstance(a, Rounded) or isinstance(b, Rounded):
            raise ValueError("a rounded factor needs a native kernel, and an ordinary tensor beside it")
        a, b = a.detach(), b.detach()
        if a.shape[1] > WIDEST_INPUT:
            head = int8_matmul(a[:, :WIDEST_INPUT], b[:WIDEST_INPUT], seed, addend)
            return head.add_(int8_matmul(a[:, WIDEST_INPUT:], b[WIDEST_INPUT:], seed))
        signs = random_signs(a.shape[1], seed, a.device)
        rows, row_scales = round_rows(rotate(a * signs))
        channels, channel_scales = round_channels(rotate(b.T * signs))
        channels = pad_to(channels, round_up(len(channels), PANEL), channels.shape[1])
        sums = in_torch.integer_product(rows, channels)[:, : b.shape[1]]
        return (sums * channel_scales).mul_(row_scales[:, None]).addmm_(left, right)
