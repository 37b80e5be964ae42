"""Turns a weight's rotated residue into codes and scales, with feedback if there is any.

The native sides are round_feedback.h and round_packed.h in csrc/kernels/linear.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchapprox.ops.linear import packed
from torchapprox.ops.linear.channels import broken_channels, runs_natively
from torchapprox.ops.linear.layout import BLOCK, PANEL, pack_codes, pad_to, round_up
from torchapprox.ops.linear.rounding import LARGEST_CODE, SMALLEST_PEAK, round_channels
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.memory import empty

# Columns that are rounded at once. A trellis gains only over many of them.
FEEDBACK_STEPS = {8: 32, 5: 256, 4: 256}


class Feedback(NamedTuple):
    """Two (padded, count) matrices. Errors e so far add up to `seen = e @ rows`, and each further step of
    columns aims `seen @ gains.T` lower."""

    rows: Tensor
    gains: Tensor


def round_residue(
    channels: Tensor, bits: int, bounded: bool = True, feedback: Feedback | None = None
) -> tuple[Tensor, Tensor]:
    """Codes in their layout and (panels · 16,) scales, for a finite float32 (channels, padded) residue."""
    count, padded = channels.shape
    if channels.dtype != torch.float32 or padded % BLOCK or bits not in FEEDBACK_STEPS:
        raise ValueError(f"cannot round {channels.dtype} {tuple(channels.shape)} to {bits} bits")
    if feedback and any(
        (m.shape, m.dtype) != ((padded, feedback.rows.shape[1]), torch.float32) for m in feedback
    ):
        raise ValueError(f"the feedback does not fit {padded} columns")
    channels = pad_to(channels, round_up(count, PANEL), padded).contiguous()
    return _to_bytes(channels, bounded, feedback) if bits == 8 else _to_packed(channels, bits, feedback)


def _with_feedback(
    values: Tensor, feedback: Feedback | None, step: int, nearest: Callable[[Tensor, int], Tensor]
) -> Tensor:
    """Rounds `values` a step of columns at a time. `nearest` takes some columns and the first one's index."""
    if feedback is None:
        return nearest(values, 0)
    seen, parts = values.new_zeros(len(values), feedback.rows.shape[1]), []
    for start in range(0, values.shape[1], step):
        columns = slice(start, start + step)
        parts.append(
            nearest(torch.addmm(values[:, columns], seen, feedback.gains[columns].T, alpha=-1), start)
        )
        seen.addmm_(parts[-1] - values[:, columns], feedback.rows[columns])
    return torch.cat(parts, 1)


def _to_bytes(channels: Tensor, bounded: bool, feedback: Feedback | None) -> tuple[Tensor, Tensor]:
    """If feedback would break a channel's bounds, that channel gets its nearest codes."""
    count, padded = channels.shape
    if runs_natively(channels, *feedback or ()):
        codes, scales = empty((count // PANEL, padded // 4, PANEL, 4), torch.int8), empty((count,))
        rows, gains = (each.contiguous() for each in feedback) if feedback else (None, None)
        depth = feedback.rows.shape[1] if feedback else 0
        native.call(
            "round_feedback", channels, len(codes), padded, bounded, rows, gains, depth, codes, scales
        )
        return codes, scales
    nearest, scales = round_channels(channels, bounded)
    if feedback is None:
        return pack_codes(nearest), scales
    fed = _with_feedback(
        channels / scales[:, None],
        feedback,
        FEEDBACK_STEPS[8],
        lambda values, _: values.round_().clamp_(-LARGEST_CODE, LARGEST_CODE),
    ).to(torch.int8)
    return pack_codes(torch.where(broken_channels(pack_codes(fed), bounded)[:, None], nearest, fed)), scales


def _to_packed(channels: Tensor, bits: int, feedback: Feedback | None) -> tuple[Tensor, Tensor]:
    count, padded = channels.shape
    peaks = torch.maximum(channels.amax(1), -channels.amin(1)).clamp(min=SMALLEST_PEAK)
    values = channels / peaks[:, None]  # so that squares neither overflow nor vanish
    steps = values.norm(dim=1) / (padded**0.5 * packed.DEVIATIONS[bits])
    values /= steps.clamp(min=SMALLEST_PEAK)[:, None]
    codes = channels.new_empty((count // PANEL, padded // packed.RUN, bits, 64), dtype=torch.uint8)

    def nearest(columns: Tensor, start: int) -> Tensor:
        first, runs = start // packed.RUN, columns.shape[1] // packed.RUN
        if not runs_natively(columns):
            return packed.round_runs(columns, codes, first)
        levels = empty(columns.shape)
        native.call(
            "round_packed", columns.contiguous(), len(codes), first, runs, codes.shape[1], bits, codes, levels
        )
        return levels

    levels = _with_feedback(values, feedback, FEEDBACK_STEPS[bits], nearest)
    # Nearest levels are a little too small on average, and that bias would add up from layer to layer.
    # This scale leaves an error that is orthogonal to the channel.
    growth = padded * packed.DEVIATIONS[bits] ** 2 / torch.linalg.vecdot(levels, values).clamp(min=1)
    return codes, peaks * steps * growth
