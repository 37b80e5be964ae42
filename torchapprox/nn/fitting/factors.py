"""Finds the default layer's fixed basis, and rounds the part of the weight outside that basis."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchapprox.decompositions.range_finder import iterate_range
from torchapprox.nn.fitting.feedback import find_feedback
from torchapprox.nn.fitting.statistics import RowStatistics
from torchapprox.ops.linear import layout
from torchapprox.ops.linear.channels import dense_rows, split_rows
from torchapprox.ops.linear.coding import round_residue
from torchapprox.ops.linear.rounding import random_signs, rotate, round_channels
from torchapprox.ops.matrix.thin import thin_matmul
from torchapprox.ops.runtime.memory import advise, float_blocks

# The lowest RMS assumed for a channel, relative to the mean. Otherwise a channel that calibration hardly used
# would be scaled up so far that it dominates the rounding when real input does use it.
_QUIETEST = 0.5
_PRIOR_ROWS = 8  # calibration is blended with this many uniform rows, so a few rows count for little
_ROW_ROUNDING_SHARE = 0.5  # error variance from rounding the rows, over that from the weights
_OVERSAMPLING = 8
_POWER_ITERATIONS = 3
_LARGE = (
    1 << 23
)  # weights; on so many, further iterations and deeper feedback take longer than they are worth
_THIN_FEEDBACK = 64  # directions, for a large layer of 8 bits
_FEWEST_FOR_FEEDBACK = 128  # rows
_ELEMENTS_AT_ONCE = 1 << 18
_FEWEST_CHANNELS = 256  # in one block, since feedback is efficient only on many channels


class Basis(NamedTuple):
    """A scale for each input channel, and the directions that are computed in float32.

    Inputs are divided by `balance` and weights multiplied by it. `directions` are orthonormal in that space.
    """

    balance: Tensor  # (in_features,)
    directions: Tensor  # (in_features, rank)


def channel_blocks(weight: Tensor) -> Iterator[Tensor]:
    """Splits an (out, in) weight into float32 blocks of channels that fit in cache and fill whole panels.

    A block is valid until the next is taken.
    """
    step = layout.round_up(max(_FEWEST_CHANNELS, _ELEMENTS_AT_ONCE // weight.shape[1]), layout.PANEL)
    return float_blocks(weight, step)


def is_large(weights: Sequence[Tensor]) -> bool:
    return sum(map(torch.numel, weights)) >= _LARGE


def _levels(energy: Tensor) -> Tensor:
    """Each channel's RMS as a multiple of the mean."""
    rms = energy.sqrt()
    return (rms / rms.mean()).nan_to_num(1).clamp(min=_QUIETEST).float()


def largest_size(matrices: Sequence[Tensor]) -> float:
    """The largest absolute value, but at least 1e-30. It is NaN if there is one, and makes no copy."""
    pairs = (each.aminmax() if each.is_contiguous() else (each.amin(), each.amax()) for each in matrices)
    return float(torch.stack([end.float() for pair in pairs for end in pair]).abs().max().clamp(min=1e-30))


def _dominant(
    matrices: Sequence[Tensor], scale: Tensor, known: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """The top right singular vectors of the stacked `matrices * scale`, outside the span of `known`."""
    if not count:
        return known[:, :0]
    scale = scale[:, None] / largest_size(matrices)  # applied to the thin side, so no matrix is copied

    def outside(vectors: Tensor) -> Tensor:
        return vectors - known @ (known.T @ vectors)

    def gram(vectors: Tensor) -> Tensor:
        scaled = (outside(vectors) * scale).contiguous()
        # Each block is still in cache for its second product.
        blocks = (block for matrix in matrices for block in channel_blocks(matrix))
        parts = [thin_matmul(thin_matmul(block, scaled).T, block) for block in blocks]
        return outside(torch.stack(parts).sum(0).T * scale)

    width = min(count + _OVERSAMPLING, len(scale))
    image = gram(
        torch.randn(len(scale), width, generator=generator, dtype=torch.float32, device="cpu").to(scale)
    )
    image = iterate_range(gram, None, image, 1 if is_large(matrices) else _POWER_ITERATIONS)
    return torch.linalg.svd(image, full_matrices=False).U[:, :count]


def _as_they_matter(weights: Sequence[Tensor], gradients: Sequence[Tensor]) -> list[Tensor]:
    """Scales the weights by their output gradients, so that the fit favours what affects the model.

    Each weight gives two matrices: one for the error from rounding it, and one for that from rounding the
    rows.
    """
    matrices, peak = [], largest_size(gradients)
    for weight, sketch in zip(weights, gradients, strict=True):
        weight = weight.float()
        sketch = (sketch / peak).to(weight)
        matrices += [weight * sketch.norm(dim=0)[:, None], sketch @ weight * _ROW_ROUNDING_SHARE**0.5]
    return matrices


def find_basis(weights: Sequence[Tensor], statistics: RowStatistics | None, rank: int, seed: int) -> Basis:
    """Takes half of the directions from the input rows, and the rest from all the (out, in) weights."""
    generator = torch.Generator().manual_seed(seed)
    balance = weights[0].new_ones(weights[0].shape[1], dtype=torch.float32)
    of_input = balance.new_zeros(len(balance), 0)
    if statistics is not None:
        if statistics.gradients:
            weights = _as_they_matter(weights, statistics.gradients)
        peak = largest_size(weights)
        energy = torch.stack([(b / peak).square_().sum(0) for w in weights for b in channel_blocks(w)]).sum(0)
        trust = statistics.count / (statistics.count + _PRIOR_ROWS)
        balance = ((1 + trust * (_levels(statistics.energy).to(balance) - 1)) / _levels(energy)).sqrt()
        count = min(rank // 2, statistics.count)
        of_input = _dominant([statistics.sketch.to(balance)], 1 / balance, of_input, count, generator)
    of_weight = _dominant(weights, balance, of_input, rank - of_input.shape[1], generator)
    # Householder QR gives orthonormal columns even where the rows or the weight have lower rank.
    return Basis(balance, torch.linalg.qr(torch.cat([of_input, of_weight], 1)).Q)


class Rounding:
    """Rounds weights that share a basis. Given `statistics`, it minimises the error on those input rows."""

    def __init__(
        self,
        basis: Basis,
        bounded: bool,
        seed: int,
        mixed: bool,
        statistics: RowStatistics | None = None,
        bits: int = 8,
        large: bool = False,
    ) -> None:
        width, self._bounded, self._bits = len(basis.balance), bounded, bits
        self._scale_shape = layout.scale_shape(width, mixed)
        self._groups = self._scale_shape[0] if len(self._scale_shape) == 2 else 1
        signs = random_signs(width, seed, basis.balance.device, self._groups > 1)
        self._input_scale, self._weight_scale = signs / basis.balance, signs * basis.balance
        self._terms = torch.float32 if bits == 8 else torch.bfloat16
        self._directions = rotate(basis.directions.T * signs, self._groups > 1).to(self._terms).float()
        self._feedback = None
        if statistics is not None and statistics.count >= _FEWEST_FOR_FEEDBACK:
            rows = statistics.sketch.to(signs) / largest_size([statistics.sketch])
            _, residue = split_rows(rows, self._input_scale, self._directions, self._groups)
            depth = _THIN_FEEDBACK if large and bits == 8 else None
            self._feedback = find_feedback(residue, statistics.damping, bits, depth)

    def __call__(self, weight: Tensor) -> layout.RoundedWeight:
        projected, parts = [], []
        for block in channel_blocks(weight):
            coefficients, residue = split_rows(block, self._weight_scale, self._directions, self._groups)
            projected.append(coefficients)
            parts.append(round_residue(residue, self._bits, self._bounded, self._feedback))
        pieces, scales = zip(*parts, strict=True)
        advise(codes := pieces[0].new_empty(sum(map(len, pieces)), *pieces[0].shape[1:]))
        input_scale = layout.pad_to(self._input_scale[None], 1, math.prod(self._scale_shape))
        return layout.RoundedWeight(
            # Clone what siblings have in common, since a checkpoint holds no shared tensors.
            input_scale=layout.as_bits(input_scale).view(self._scale_shape).clone(),
            basis=layout.pack_basis(self._directions.to(self._terms)).clone(),
            projected=layout.pack_projected(torch.cat(projected).T.to(self._terms)),
            codes=torch.cat(pieces, out=codes),
            scales=layout.as_bits(torch.cat(scales)),
        )


def second_term(weight: Tensor, rounded: layout.RoundedWeight) -> tuple[Tensor, Tensor]:
    """Rounds the error that `rounded` leaves: int8 codes of the weight's (out, in) shape, and row scales."""
    codes, scales, start = [], [], 0
    for block in channel_blocks(weight):
        channels = torch.arange(start, start + len(block), device=weight.device)
        error = block - dense_rows(rounded, channels, weight.shape[1], len(weight))
        block_codes, block_scales = round_channels(error, bounded=False)
        codes.append(block_codes)
        scales.append(block_scales)
        start += len(block)
    return torch.cat(codes), layout.as_bits(torch.cat(scales))


def relative_error(apply: Callable[[Tensor], Tensor], weight: Tensor, rows: Tensor) -> float:
    """‖apply(rows) − rows·Wᵀ‖ / ‖rows·Wᵀ‖, with no bias in either."""
    rows = rows / largest_size([rows]) / largest_size([weight]) ** 0.5
    columns = rows.T.contiguous()
    exact = torch.cat([thin_matmul(block, columns) for block in channel_blocks(weight)]).T.cpu().double()
    return float((apply(rows).cpu() - exact).norm() / exact.norm().clamp(min=1e-30))
