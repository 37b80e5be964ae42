"""Finds the default layer's fixed basis, and rounds the part of the weight outside that basis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchapprox.decompositions.range_finder import iterate_range
from torchapprox.nn.fitting.feedback import Feedback
from torchapprox.nn.fitting.statistics import RowStatistics
from torchapprox.ops.linear import layout
from torchapprox.ops.linear.in_torch import dense_weight
from torchapprox.ops.linear.rounding import random_signs, rotate, round_channels

# The lowest RMS assumed for a channel, relative to the mean. Otherwise a channel that calibration hardly used
# would be scaled up so far that it dominates the rounding when real input does use it.
_QUIETEST = 0.5
_PRIOR_ROWS = 8  # calibration is blended with this many uniform rows, so a few rows count for little
_ROW_ROUNDING_SHARE = 0.5  # error variance from rounding the rows, over that from the weights
_OVERSAMPLING = 8
_POWER_ITERATIONS = 3
_FEWEST_FOR_FEEDBACK = 128  # rows
_ELEMENTS_AT_ONCE = 1 << 18
_FEWEST_CHANNELS = 256  # in one block, since `Feedback` is efficient only on many channels


class Basis(NamedTuple):
    """A scale for each input channel, and the directions that are computed in float32.

    Inputs are divided by `balance` and weights multiplied by it. `directions` are orthonormal in that space.
    """

    balance: Tensor  # (in_features,)
    directions: Tensor  # (in_features, rank)


def channel_blocks(weight: Tensor) -> tuple[Tensor, ...]:
    """Splits an (out, in) weight into blocks of output channels that fit in cache and fill whole panels."""
    return weight.split(
        layout.round_up(max(_FEWEST_CHANNELS, _ELEMENTS_AT_ONCE // weight.shape[1]), layout.PANEL)
    )


def _levels(energy: Tensor) -> Tensor:
    """Each channel's RMS as a multiple of the mean."""
    rms = energy.sqrt()
    return (rms / rms.mean()).nan_to_num(1).clamp(min=_QUIETEST).float()


def _peak(matrices: Sequence[Tensor]) -> float:
    return max(max(float(torch.stack(matrix.aminmax()).abs().max()) for matrix in matrices), 1e-30)


def _dominant(
    matrices: Sequence[Tensor], scale: Tensor, known: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """The top right singular vectors of the stacked `matrices * scale`, outside the span of `known`."""
    if not count:
        return known[:, :0]
    scale = scale[:, None] / _peak(matrices)  # applied to the thin side, so no matrix is copied

    def outside(vectors: Tensor) -> Tensor:
        return vectors - known @ (known.T @ vectors)

    def gram(vectors: Tensor) -> Tensor:
        scaled = outside(vectors) * scale
        return outside(torch.stack([m.T @ (m @ scaled) for m in matrices]).sum(0) * scale)

    width = min(count + _OVERSAMPLING, len(scale))
    image = gram(
        torch.randn(len(scale), width, generator=generator, dtype=torch.float32, device="cpu").to(scale)
    )
    image = iterate_range(gram, None, image, _POWER_ITERATIONS)
    return torch.linalg.svd(image, full_matrices=False).U[:, :count]


def _as_they_matter(weights: Sequence[Tensor], gradients: Sequence[Tensor]) -> list[Tensor]:
    """Scales the weights by their output gradients, so that the fit favours what affects the model.

    Each weight gives two matrices: one for the error from rounding it, and one for that from rounding the
    rows.
    """
    matrices, peak = [], _peak(gradients)
    for weight, sketch in zip(weights, gradients, strict=True):
        sketch = (sketch / peak).to(weight)
        matrices += [weight * sketch.norm(dim=0)[:, None], sketch @ weight * _ROW_ROUNDING_SHARE**0.5]
    return matrices


def find_basis(weights: Sequence[Tensor], statistics: RowStatistics | None, rank: int, seed: int) -> Basis:
    """Takes half of the directions from the input rows, and the rest from all the (out, in) weights."""
    generator = torch.Generator().manual_seed(seed)
    balance = weights[0].new_ones(weights[0].shape[1])
    of_input = balance.new_zeros(len(balance), 0)
    if statistics is not None:
        if statistics.gradients:
            weights = _as_they_matter(weights, statistics.gradients)
        peak = _peak(weights)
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
        self, basis: Basis, bounded: bool, seed: int, mixed: bool, statistics: RowStatistics | None = None
    ) -> None:
        width, self._bounded = len(basis.balance), bounded
        self._scale_shape = layout.scale_shape(width, mixed)
        self._mixed = len(self._scale_shape) == 2
        signs = random_signs(width, seed, basis.balance.device, self._mixed)
        self._input_scale, self._weight_scale = signs / basis.balance, signs * basis.balance
        self._directions = rotate(basis.directions.T * signs, self._mixed)
        self._round: Callable[[Tensor, bool], tuple[Tensor, Tensor]] = round_channels
        if statistics is not None and statistics.count >= _FEWEST_FOR_FEEDBACK:
            rows = statistics.sketch.to(signs) / _peak([statistics.sketch])
            self._round = Feedback(self._split(rows * self._input_scale)[1], statistics.damping).round

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The rotated rows' coefficients, and their residue."""
        rotated = rotate(rows, self._mixed)
        coefficients = rotated @ self._directions.T
        return coefficients, rotated.addmm_(coefficients, self._directions, alpha=-1)

    def __call__(self, weight: Tensor) -> layout.RoundedWeight:
        projected, codes, scales = [], [], []
        for block in channel_blocks(weight):
            coefficients, residue = self._split(block * self._weight_scale)
            block_codes, block_scales = self._round(residue, self._bounded)
            projected.append(coefficients)
            codes.append(layout.pack_codes(block_codes))
            scales.append(block_scales)
        return layout.RoundedWeight(
            input_scale=_padded(self._input_scale, layout.BLOCK).view(self._scale_shape).clone(),
            basis=layout.pack_basis(self._directions).clone(),  # a checkpoint holds no shared tensors
            projected=layout.pack_projected(torch.cat(projected).T),
            codes=torch.cat(codes),
            scales=_padded(torch.cat(scales), layout.PANEL),
        )


def _padded(vector: Tensor, step: int) -> Tensor:
    return layout.as_bits(layout.pad_to(vector[None], 1, layout.round_up(len(vector), step))[0])


def second_term(weight: Tensor, rounded: layout.RoundedWeight) -> tuple[Tensor, Tensor]:
    """Rounds the error that `rounded` leaves: int8 codes of the weight's (out, in) shape, and row scales."""
    codes, scales, start = [], [], 0
    for block in channel_blocks(weight):
        panels = slice(start // layout.PANEL, -(-(start + len(block)) // layout.PANEL))
        part = rounded._replace(
            projected=rounded.projected[panels],
            codes=rounded.codes[panels],
            scales=rounded.scales.view(-1, layout.PANEL)[panels].flatten(),
        )
        block_codes, block_scales = round_channels(
            block - dense_weight(part, *block.shape[::-1]), bounded=False
        )
        codes.append(block_codes)
        scales.append(block_scales)
        start += len(block)
    return torch.cat(codes), layout.as_bits(torch.cat(scales))


def relative_error(apply: Callable[[Tensor], Tensor], weight: Tensor, rows: Tensor) -> float:
    """‖apply(rows) − rows·Wᵀ‖ / ‖rows·Wᵀ‖, with no bias in either."""
    rows = rows / _peak([rows]) / _peak([weight]) ** 0.5
    exact = (rows @ weight.T).cpu().double()
    return float((apply(rows).cpu() - exact).norm() / exact.norm().clamp(min=1e-30))
