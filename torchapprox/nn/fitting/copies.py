"""Finds rows that are copies or near copies of each other. A fit to one of them is a fit to all.

Closeness alone does not show that, since rows with a large mean or a low rank are all close. Copies are
rows that are much closer to each other than to the rest.
"""

import torch
from torch import Tensor

_NARROWEST = 16  # narrower rows are close by chance
_SAME, _NEAR, _FARTHEST = 0.002, 0.15, 0.75  # distances between unit rows; unrelated ones are √2 apart
_GAP = 2  # the nearest other row is this many times as far as the farthest copy
_LARGEST_SHARE = 2 / 3  # a loose cluster that holds more of the rows is their distribution


def unit_rows(rows: Tensor) -> Tensor:
    """Scales each channel and then each row to one size, so that a few large channels decide nothing."""
    rows = rows / rows.abs().amax(0).clamp(min=1e-30)
    return torch.nn.functional.normalize(rows / rows.norm(dim=0).clamp(min=1e-30), dim=1)


def are_copies(rows: Tensor, others: Tensor) -> Tensor:
    """A (rows, others) mask of the copies that each row has. Both come from one call of `unit_rows`."""
    distances = (2 - 2 * (rows @ others.T).abs()).clamp_(min=_SAME**2).sqrt_()
    close = int((distances < _FARTHEST).sum(1).max()) if distances.numel() else 0
    if rows.shape[1] < _NARROWEST or not close:
        return torch.zeros_like(distances, dtype=torch.bool)
    nearest = (
        torch.nn.functional.pad(distances, (0, 1), value=torch.inf).topk(close + 1, largest=False).values
    )
    inner, outer = nearest[:, :-1], nearest[:, 1:]
    is_minority = torch.arange(1, close + 1, device=rows.device) <= _LARGEST_SHARE * len(others)
    at_gap = (outer > _GAP * inner) & (inner < torch.where(is_minority, _FARTHEST, _NEAR))
    return distances <= (inner * at_gap).amax(1, keepdim=True)
