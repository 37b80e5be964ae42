"""The rotation and the rounding to int8, in plain torch. csrc/kernels/layout.h explains the bounds."""

import torch
from torch import Tensor

from torchapprox.ops.layout import BLOCK, pad_to, round_up

WIDEST_ROTATION = 1024
LARGEST_CODE = 127
ROW_GROUP_NORM = 210
WEIGHT_GROUP_NORM = 152
ROUNDING_GROWTH = 2  # of a group's norm: sixteen halves
SMALLEST_PEAK = 1e-35


def rotation_size(padded: int) -> int:
    """Wide rotations matter: they spread a loud attention head or a sparse activation over the row."""
    return min(padded & -padded, WIDEST_ROTATION)


def _hadamard(size: int, like: Tensor) -> Tensor:
    matrix = like.new_ones(1, 1)
    while len(matrix) < size:
        matrix = torch.cat([torch.cat([matrix, matrix], 1), torch.cat([matrix, -matrix], 1)])
    return matrix


def rotate(rows: Tensor) -> Tensor:
    """Pads rows to whole blocks and applies unnormalised Hadamard transforms of `rotation_size`."""
    count, padded = len(rows), round_up(rows.shape[1], BLOCK)
    span = rotation_size(padded) // BLOCK
    blocks = pad_to(rows, count, padded).reshape(-1, BLOCK) @ _hadamard(BLOCK, rows)
    return (_hadamard(span, rows) @ blocks.view(-1, span, BLOCK)).view(count, padded)


def random_signs(width: int, seed: int, device: torch.device) -> Tensor:
    """Seeded ±1, divided so that `rotate(rows * signs)` is orthogonal."""
    generator = torch.Generator().manual_seed(seed)
    signs = torch.randint(2, (width,), generator=generator, device="cpu").float() * 2 - 1
    return (signs / rotation_size(round_up(width, BLOCK)) ** 0.5).to(device)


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
    """The same for a rotated weight, one output channel to a row. Unbounded codes use all of ±127."""
    peak = channels.abs().amax(1)
    if not bounded:
        return _round(channels, peak, None)
    return _round(channels, torch.maximum(peak, _largest_pair(channels)), WEIGHT_GROUP_NORM)


def keeps_bounds(codes: Tensor) -> bool:
    """Whether a weight's codes, one output channel to a row, are safe to sum in 16 bits."""
    values = codes.float()
    norms_fit = _largest_group_norm(values) <= WEIGHT_GROUP_NORM + ROUNDING_GROWTH
    return bool((norms_fit & (_largest_pair(values) <= LARGEST_CODE + 1)).all())
