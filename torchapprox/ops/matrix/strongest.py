"""Finds the entries of largest magnitude in each row, or each column, of a complex matrix."""

import torch
from torch import Tensor

from torchapprox.ops.matrix.chunks import row_blocks, runs_natively
from torchapprox.ops.runtime import native

_LONGEST_LIST = 128  # the kernels use insertion sort, which is slower than a heap beyond this


def power(values: Tensor) -> Tensor:
    """Squared magnitudes, without the square root that `abs` would take."""
    if not values.is_complex():
        return values.square()
    return values.real.square().addcmul_(values.imag, values.imag)


def _is_native(spectra: Tensor, k: int, choices: int) -> bool:
    fits = spectra.dim() == 2 and spectra.is_contiguous() and 0 < k <= min(choices, _LONGEST_LIST)
    return fits and runs_natively(spectra, dtype=torch.complex64)


def strongest_in_rows(spectra: Tensor, weights: Tensor, k: int) -> Tensor:
    """For each row, the `k` columns with the greatest power times `weights`, strongest first."""
    count, width = spectra.shape
    if not (_is_native(spectra, k, width) and weights.shape == (width,) and runs_natively(weights)):
        return torch.cat([power(spectra[rows]).mul_(weights).topk(k).indices for rows in row_blocks(spectra)])
    out = spectra.new_empty(count, k, dtype=torch.int64)
    native.call("strongest_in_rows", out, spectra, weights.repeat_interleave(2), count, 2 * width, k)
    return out


def strongest_in_columns(spectra: Tensor, k: int) -> Tensor:
    """For each column, the `k` rows with the greatest power, strongest first."""
    count, width = spectra.shape
    if not _is_native(spectra, k, count):
        return torch.cat([power(spectra[:, columns]).T.topk(k).indices for columns in row_blocks(spectra.T)])
    out = spectra.new_empty(width, k, dtype=torch.int64)
    native.call("strongest_in_columns", out, spectra, count, 2 * width, k)
    return out
