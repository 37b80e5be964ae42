"""Helpers for counting and ranking frequencies.

Only half of a real signal's spectrum is stored. Most stored frequencies then stand for a conjugate pair,
which counts as two components and is never split.
"""

import math

import torch
from torch import Tensor


def transform(rows: Tensor) -> Tensor:
    """The unnormalised spectrum of each row: its first half if the rows are real."""
    return torch.fft.fft(rows) if rows.is_complex() else torch.fft.rfft(rows)


def spectrum_width(length: int, real: bool) -> int:
    return length // 2 + 1 if real else length


def transform_arithmetic(length: int) -> float:
    """Multiply-adds for each entry of a real transform."""
    return 1.25 * math.log2(max(length, 2))


def multiplicity(frequencies: Tensor, length: int, real: bool) -> Tensor:
    """How many components each stored frequency stands for."""
    return 1 + (2 * frequencies % length != 0) if real else torch.ones_like(frequencies)


def slot_count(k: int, length: int, real: bool) -> int:
    """The most stored frequencies that `k` components can need: the two unpaired ones, and then pairs."""
    return min((k + 1) // 2 + 1 if real else k, spectrum_width(length, real))


def total_power(spectrum: Tensor) -> Tensor:
    """The power at each frequency, summed over rows."""
    return torch.view_as_real(spectrum).square().sum(0).sum(1)


def within(frequencies: Tensor, k: int, length: int, real: bool) -> Tensor:
    """A mask of the frequencies needed to reach `k` components. They are ranked along the last axis."""
    counts = multiplicity(frequencies, length, real)
    return counts.cumsum(-1) - counts < k


def strongest(powers: Tensor, k: int, length: int, real: bool) -> tuple[Tensor, Tensor]:
    """The strongest frequencies in order, and a mask of those that make up `k` components."""
    frequencies = powers.topk(slot_count(k, length, real)).indices
    return frequencies, within(frequencies, k, length, real)


def ranked_energies(powers: Tensor, limit: int, length: int, real: bool) -> Tensor:
    """Along the last axis: the energy of each of the `limit` strongest components, then of all the rest.

    A conjugate pair's whole energy is given to the first of its two components.
    """
    limit = min(limit, length)
    frequencies, _ = strongest(powers, limit, length, real)
    energies = powers * multiplicity(torch.arange(powers.shape[-1], device=powers.device), length, real)
    counts = multiplicity(frequencies, length, real)
    ranked = powers.new_zeros(*powers.shape[:-1], limit + 1)
    ranked.scatter_add_(-1, (counts.cumsum(-1) - counts).clamp_max(limit), energies.gather(-1, frequencies))
    ranked[..., limit] += energies.scatter_(-1, frequencies, 0).sum(-1)
    return ranked


def waves(frequencies: Tensor, length: int, like: Tensor) -> Tensor:
    """exp(2πi·f·t / length) for each frequency f (rows) and t = 0 … length − 1, in `like`'s precision."""
    steps = torch.arange(length, device=like.device)
    angles = steps.to(like.dtype.to_real()) * (2 * math.pi / length)
    roots = torch.polar(torch.ones_like(angles), angles)
    return roots[frequencies[:, None] * steps % length]
