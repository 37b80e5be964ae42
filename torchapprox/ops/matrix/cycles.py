"""The product of dense rows with a matrix that has only a few wrapped diagonals, called cycles."""

import torch
from torch import Tensor

from torchapprox.ops.matrix.chunks import runs_natively
from torchapprox.ops.runtime import native

_WIDEST_VECTOR = 16


def cycle_product_reference(rows: Tensor, shifts: Tensor, weights: Tensor, size: int) -> Tensor:
    if rows.shape[1] < size:
        rows = torch.cat([rows, rows[:, 1 : size - rows.shape[1] + 1].flip(1).conj_physical()], dim=1)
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
    (count, stored), (cycles, width) = rows.shape, weights.shape
    whole = stored == size or (rows.is_complex() and stored == size // 2 + 1)
    if not whole or width > size or shifts.shape != (cycles,):
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (rows, shifts, weights))
        raise ValueError(f"rows, shifts and weights of shapes {shapes} are not cycles of size {size}")
    dtype, parts = (torch.complex64, 2) if rows.is_complex() else (torch.float32, 1)
    readable = runs_natively(rows, weights, dtype=dtype) and runs_natively(shifts, dtype=torch.int64)
    if not readable or width < _WIDEST_VECTOR:
        return cycle_product_reference(rows, shifts, weights, size)
    out = rows.new_empty(count, width)
    tensors = (out, rows.contiguous(), (shifts % size).contiguous(), weights.contiguous())
    native.call(
        "cycle_product", *tensors, count, cycles, parts * stored, parts * size, parts * width, parts - 1
    )
    return out
