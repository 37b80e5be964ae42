"""Rounds a weight so that later columns compensate for the error of earlier ones, on typical input.

This is the idea of GPTQ (Frantar et al., 2022). Here the input's second moments are modelled as λI + RᵀR for
a thin R. That makes it a linear-quadratic control problem, whose work is linear in the weight's size.
"""

import torch
from torch import Tensor

from torchapprox.ops.linear.coding import FEEDBACK_STEPS, Feedback


def find_feedback(rows: Tensor, damping: float, bits: int, depth: int | None = None) -> Feedback:
    """The feedback that minimises λ‖e‖² + ‖R·e‖² over each channel's rounding error e.

    `rows` is R, (count, padded). λ is `damping` times the mean of RᵀR's diagonal. With a `depth`, R keeps
    only so many of its strongest directions, and the work of rounding falls in proportion.
    """
    rows = rows / rows.abs().max().clamp(min=1e-30)
    rows = (rows / (damping * rows.square().sum(0).mean()).sqrt().clamp(min=1e-30)).T.contiguous()
    if depth is not None and depth < rows.shape[1]:
        rows = rows @ torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -depth:]
    # If the error so far is R·e = s, and later columns compensate as well as they can, its final cost is
    # sᵀ·remaining·s.
    remaining = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    gains = []
    for part in reversed(rows.split(FEEDBACK_STEPS[bits])):
        reach = part @ remaining
        curvature = reach @ part.T
        curvature.diagonal().add_(1)
        gains.append(torch.linalg.inv(curvature) @ reach)
        remaining.addmm_(reach.T, gains[-1], alpha=-1)
    return Feedback(rows, torch.cat(gains[::-1]))
