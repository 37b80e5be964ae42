"""The product of dense rows with a matrix that is a few cycles."""

import torch
from torch import Tensor


def cycle_product_reference(rows: Tensor, shifts: Tensor, weights: Tensor, size: int) -> Tensor:
    if rows.shape[1] < size:
        rows = torch.cat([rows, rows[:, 1 : size - rows.shape[1] + 1].flip(1).conj()], dim=1)
    doubled, width = rows.repeat(1, 2), weights.shape[1]
    out = rows.new_zeros(len(rows), width)
    for shift, weight in zip(shifts.tolist(), weights, strict=True):
        start = -shift % size
        out.addcmul_(doubled[:, start : start + width], weight)
    return out


def cycle_product(rows: Tensor, shifts: Tensor, weights: Tensor, size: int) -> Tensor:
    """out[r, j] = Σₜ rows[r, (j − shifts[t]) mod size]·weights[t, j]

    Complex rows may be half spectra, of size // 2 + 1 entries; the other half is their conjugate.
    """
    return cycle_product_reference(rows, shifts, weights, size)
