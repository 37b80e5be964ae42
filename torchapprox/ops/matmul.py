"""Whole products of two matrices: the quickest exact one, and one in int8."""

import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor

from torchapprox.ops import linear_reference, native
from torchapprox.ops.layout import (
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
from torchapprox.ops.memory import empty, with_unit_stride
from torchapprox.ops.precision import without_autocast
from torchapprox.ops.rounding import random_signs, rotate, round_channels, round_rows

_SMALLEST_ONEDNN_SIDE = 64  # on thinner products its set-up outweighs any gain


def onednn_matmul(a: Tensor, b: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(a, b.T, None, "none", [], "")


@functools.cache
def _onednn_is_quicker() -> bool:
    """MKL leaves AVX-512 unused on AMD processors, where oneDNN is then twice as quick."""
    if not torch.backends.mkldnn.is_available() or torch.backends.cpu.get_cpu_capability() != "AVX512":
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


def _check(a: Tensor, b: Tensor, addend: tuple[Tensor, Tensor] | None) -> None:
    for left, right in [(a, b)] + ([addend] if addend else []):
        if not (left.dim() == right.dim() == 2 and left.shape[1] == right.shape[0]):
            raise ValueError(f"cannot multiply shapes {tuple(left.shape)} and {tuple(right.shape)}")
        if not (left.dtype == right.dtype == torch.float32 and left.device == right.device == a.device):
            raise ValueError("int8_matmul takes float32 matrices on one device")
        if (len(left), right.shape[1]) != (len(a), b.shape[1]):
            raise ValueError("the addend's product must have the shape of a @ b")


def _native_int8_matmul(a: Tensor, b: Tensor, signs: Tensor, left: Tensor, right: Tensor) -> Tensor:
    (count, inner), outer, rank = a.shape, b.shape[1], round_up(len(right), RANK_STEP)
    spec = weight_spec(inner, outer, rank)
    codes, scales = empty(*spec["codes"]), empty(*spec["scales"])
    input_scale = pad_to(signs[None], 1, round_up(inner, BLOCK))
    native.call("round_weight", b.resolve_neg(), inner, outer, *b.stride(), input_scale, codes, scales)
    coefficients, projected = (
        pad_to(left, count, rank).contiguous().resolve_neg(),
        pack_projected(right.resolve_neg()),
    )
    pointers = input_scale.data_ptr(), None, projected.data_ptr(), codes.data_ptr(), scales.data_ptr(), None
    a, out = with_unit_stride(a), empty((count, outer))
    native.call(
        "linear", Layer(inner, outer, rank, True, *pointers), a, count, a.stride(0), coefficients, out, 0
    )
    return out


def int8_matmul(a: Tensor, b: Tensor, seed: int = 0, addend: tuple[Tensor, Tensor] | None = None) -> Tensor:
    """`a @ b` with the inner dimension rotated and both factors rounded, by rows and by columns.

    `addend=(left, right)` adds that thin product in float32. No gradient flows.
    """
    _check(a, b, addend)
    a, b = a.detach(), b.detach()
    left, right = (part.detach() for part in addend or (a[:, :0], b[:0]))
    with without_autocast(a):
        if not a.numel() or not b.numel():
            return left @ right
        if a.shape[1] > WIDEST_INPUT:
            head = int8_matmul(a[:, :WIDEST_INPUT], b[:WIDEST_INPUT], seed, addend)
            return head.add_(int8_matmul(a[:, WIDEST_INPUT:], b[WIDEST_INPUT:], seed))
        signs = random_signs(a.shape[1], seed, a.device)
        if all(map(native.serves, (a, b, left, right))):
            return _native_int8_matmul(a, b, signs, left, right)
        rows, row_scales = round_rows(rotate(a * signs))
        channels, channel_scales = round_channels(rotate(b.T * signs))
        channels = pad_to(channels, round_up(len(channels), PANEL), channels.shape[1])
        sums = linear_reference.integer_product(rows, channels)[:, : b.shape[1]]
        return (sums * channel_scales).mul_(row_scales[:, None]).addmm_(left, right)
