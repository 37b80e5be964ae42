"""The rotation and the rounding to int8, in plain torch. csrc/kernels/linear/layout.h explains the bounds."""

import math

import torch
from torch import Tensor

from torchapprox.ops.linear.layout import BLOCK, pad_to, rotation_size, round_up

LARGEST_CODE = 127
ROW_GROUP_NORM = 210
WEIGHT_GROUP_NORM = 152
ROUNDING_GROWTH = 2  # the most that rounding adds to a group's norm: 16 values move by 1/2 each
SMALLEST_PEAK = 1e-35


def _hadamard(size: int, like: Tensor) -> Tensor:
    matrix = like.new_ones(1, 1)
    while len(matrix) < size:
        matrix = torch.cat([torch.cat([matrix, matrix], 1), torch.cat([matrix, -matrix], 1)])
    return matrix


def _hartley(size: int, like: Tensor) -> Tensor:
    """The Hartley matrix. Like Hadamard's it is symmetric and orthogonal up to scale, but of any size."""
    steps = torch.arange(size, device="cpu")
    angles = (steps[:, None] * steps % size).double() * (2 * math.pi / size)
    return (angles.cos() + angles.sin()).to(like)


def rotate(rows: Tensor, mixed: bool = False) -> Tensor:
    """Pads rows to whole blocks, and applies unnormalised Hadamard transforms of `rotation_size`.

    With `mixed`, a Hartley transform then mixes those groups. A rotation of the whole row evens out one large
    attention head or a sparse activation, which would otherwise set the row's scale.
    """
    count, padded = len(rows), round_up(rows.shape[1], BLOCK)
    size = rotation_size(padded)
    blocks = pad_to(rows, count, padded).reshape(-1, BLOCK) @ _hadamard(BLOCK, rows)
    blocks = _hadamard(size // BLOCK, rows) @ blocks.view(-1, size // BLOCK, BLOCK)
    if mixed:
        blocks = _hartley(padded // size, rows) @ blocks.view(count, padded // size, size)
    return blocks.view(count, padded)


def random_signs(width: int, seed: int, device: torch.device, mixed: bool = False) -> Tensor:
    """Seeded ±1, divided so that `rotate(rows * signs, mixed)` is orthogonal."""
    generator, padded = torch.Generator().manual_seed(seed), round_up(width, BLOCK)
    signs = torch.randint(2, (width,), generator=generator, device="cpu").float() * 2 - 1
    return (signs / (padded if mixed else rotation_size(padded)) ** 0.5).to(device)


def _largest_group_norm(values: Tensor) -> Tensor:
    runs = values.square().unflatten(1, (values.shape[1] // 32, 32))
    for half in (16, 8, 4):
        runs = runs[..., :half] + runs[..., half:]
    return (runs[..., 0::2] + runs[..., 1::2]).amax((1, 2)).sqrt()


def _largest_pair(values: Tensor) -> Tensor:
    return (values[:, 0::2] + values[:, 1::2]).abs().amax(1)


def _round(values: Tensor, peak: Tensor, group_norm: float | None) -> tuple[Tensor, Tensor]:
    peak = peak.clamp(min=SMALLEST_PEAK)
    scales = peak / LARGEST_CODE
    if group_norm is not None:
        scales = torch.maximum(scales, peak * (_largest_group_norm(values / peak[:, None]) / group_norm))
    return (values / scales[:, None]).nan_to_num_(0).round_().to(torch.int8), scales


def round_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Bounded codes and a scale for each rotated input row. The scale is NaN if the row is not finite."""
    return _round(rows, rows.abs().amax(1), ROW_GROUP_NORM)


def round_channels(channels: Tensor, bounded: bool = True) -> tuple[Tensor, Tensor]:
    """Codes and a scale for each row of a rotated (out, in) weight. Unbounded codes use all of ±127."""
    peak = channels.abs().amax(1)
    if not bounded:
        return _round(channels, peak, None)
    return _round(channels, torch.maximum(peak, _largest_pair(channels)), WEIGHT_GROUP_NORM)


def channels_within_bounds(codes: Tensor) -> Tensor:
    """For each output channel, a row of `codes`, whether it is safe to sum in 16 bits."""
    values = codes.float()
    norms_fit = _largest_group_norm(values) <= WEIGHT_GROUP_NORM + ROUNDING_GROWTH
    return norms_fit & (_largest_pair(values) <= LARGEST_CODE + 1)
