"""Rounds a weight so that later columns compensate for the error of earlier ones, on typical input.

This is the idea of GPTQ (Frantar et al., 2022). Here the input's second moments are modelled as λI + RᵀR for
a thin R. That makes it a linear-quadratic control problem, whose work is linear in the weight's size.
"""

import torch
from torch import Tensor

from torchapprox.ops.linear.rounding import LARGEST_CODE, channels_within_bounds, round_channels

_STEP = 32  # columns that are rounded at once


class Feedback:
    """Minimises λ‖e‖² + ‖R·e‖² over each channel's rounding error e.

    `rows` is R, (count, padded). λ is `damping` times the mean of RᵀR's diagonal.
    """

    def __init__(self, rows: Tensor, damping: float) -> None:
        rows = rows / rows.abs().max().clamp(min=1e-30)
        rows = rows / (damping * rows.square().sum(0).mean()).sqrt().clamp(min=1e-30)
        self._rows = rows.T.contiguous().split(_STEP)
        self._gains: list[Tensor] = []
        # If the error so far is R·e = s, and later columns compensate as well as they can, its final cost is
        # sᵀ·remaining·s.
        remaining = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
        for part in reversed(self._rows):
            reach = part @ remaining
            curvature = reach @ part.T
            curvature.diagonal().add_(1)
            self._gains.insert(0, torch.linalg.solve(curvature, reach))
            remaining.addmm_(reach.T, self._gains[0], alpha=-1)

    def round(self, channels: Tensor, bounded: bool) -> tuple[Tensor, Tensor]:
        """Like `round_channels`. If compensation would break a channel's bounds, it is rounded plainly."""
        nearest, scales = round_channels(channels, bounded)
        wanted = (channels / scales[:, None]).T.contiguous()
        codes = torch.empty_like(wanted)
        seen = wanted.new_zeros(self._rows[0].shape[1], len(channels))
        for values, out, part, gain in zip(
            wanted.split(_STEP), codes.split(_STEP), self._rows, self._gains, strict=True
        ):
            torch.addmm(values, gain, seen, alpha=-1, out=out).round_().clamp_(-LARGEST_CODE, LARGEST_CODE)
            seen.addmm_(part.T, out - values)
        codes = codes.to(torch.int8).T.contiguous()
        if bounded:
            codes = torch.where(channels_within_bounds(codes)[:, None], codes, nearest)
        return codes, scales
