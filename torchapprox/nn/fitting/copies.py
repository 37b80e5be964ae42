"""Finds rows that are copies or near copies of each other. A fit to one of them is a fit to all.

Closeness alone does not show that, since rows with a large mean or a low rank are all close. Copies are
rows that are much closer to each other than to the rest.
"""

import torch
from torch import Tensor

_ROWS_AT_ONCE = 256
_NARROWEST = 16  # narrower rows are close by chance
_SAME, _NEAR, _FARTHEST = 0.002, 0.15, 0.75  # distances between unit rows; unrelated ones are √2 apart
_GAP = 2  # the nearest other row is this many times as far as the farthest copy
_LARGEST_SHARE = 2 / 3  # a loose cluster that holds more of the rows is their distribution


def unit_rows(rows: Tensor) -> Tensor:
    """Scales large channels down to the median, so that they decide nothing, and each row to length one."""
    levels = rows.double().norm(dim=0)
    usual = levels[levels > 0].median().nan_to_num(1)
    return torch.nn.functional.normalize(rows / levels.clamp(min=usual).to(rows), dim=1)


def are_copies(units: Tensor) -> Tensor:
    """A symmetric (rows, rows) mask of the pairs that are copies, for a result of `unit_rows`."""
    found = torch.cat([_before_gap(some, units) for some in units.split(_ROWS_AT_ONCE)])
    return found | found.T


def _before_gap(rows: Tensor, others: Tensor) -> Tensor:
    """For each row, which of the others come before a gap in its sorted distances."""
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
