"""Products too small to gain from approximation.

The whole batch is multiplied exactly in one call of torch, and its rounding error is bounded from norms.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchapprox.products.accurate import accurate_product, in_double, matrix_norms, rounding_bound
from torchapprox.products.check import CLEAR
from torchapprox.products.outcome import Mask, ProductOutcome
from torchapprox.products.sketch import ratios

_MOST_ENTRIES = 3 * 128 * 128  # of both factors and the result; above this, a sketch is the cheaper check
_ENTRIES_AT_ONCE = 1 << 20
_NORM_ROUNDING = 1.05
_DOUBLE_RANGE = 1e140  # norms between this and its inverse can be squared in double precision


def _entries(shape: tuple[int, int, int]) -> int:
    rows, inner, columns = shape
    return rows * inner + inner * columns + rows * columns


def is_tiny(shape: tuple[int, int, int]) -> bool:
    return _entries(shape) <= _MOST_ENTRIES


def norms_may_suffice(inner: int, dtype: torch.dtype, tol: float) -> bool:
    """Whether the bound from norms would meet `tol` on Gaussian factors, with room to spare."""
    return 3 * _rounding_bound(inner, dtype) * inner**0.5 <= tol


def _rounding_bound(inner: int, dtype: torch.dtype) -> float:
    return rounding_bound(inner * (2 if dtype.is_complex else 1), torch.promote_types(dtype, torch.float32))


def _rounds_its_operands(tensor: Tensor) -> bool:
    """Whether torch was told that it may multiply single precision as TF32 or bfloat16."""
    backend = torch.backends.mkldnn if tensor.is_cpu else torch.backends.cuda
    return torch.finfo(tensor.dtype).bits == 32 and backend.matmul.fp32_precision not in ("ieee", "none")


def small_products(a: Tensor, b: Tensor, tol: float, measure: bool) -> tuple[ProductOutcome, Mask]:
    """`a @ b`, and a mask of the matrices that are not yet known to meet `tol`.

    Errors are measured only for tiny matrices (see `is_tiny`).
    """
    dtype, shape = a.dtype, (a.shape[-2], a.shape[-1], b.shape[-1])
    working = torch.promote_types(dtype, torch.float32)
    left, right = a.to(working), b.to(working)
    wide = left @ right
    result = wide.to(dtype)

    faintest = torch.finfo(working).tiny ** 0.4  # a floor on norms, in case their squares underflowed
    slack = matrix_norms(left).clamp_min_(faintest) * matrix_norms(right).clamp_min_(faintest)
    slack *= math.inf if _rounds_its_operands(wide) else _rounding_bound(shape[1], dtype)
    if dtype != working:
        slack += matrix_norms(wide - result)
    sizes = matrix_norms(wide)
    sure = (slack * (_NORM_ROUNDING * (1 + tol) / tol) < sizes) & (sizes < math.inf)
    doubtful = ~sure.cpu().numpy().reshape(-1)
    outcome = ProductOutcome.exact(result, np.full(len(doubtful), math.nan))
    if is_tiny(shape) and (measure or doubtful.any()):
        indices = np.flatnonzero(doubtful | measure)
        step = _ENTRIES_AT_ONCE // _entries(shape)
        for start in range(0, len(indices), step):
            some = indices[start : start + step]
            lefts, rights, results = (_pick(tensor, result.shape[:-2], some) for tensor in (a, b, result))
            measured, doubtful[some] = _measured(lefts, rights, results, tol)
            outcome.amend(some, measured)
    return outcome, doubtful


def _pick(matrices: Tensor, batch: torch.Size, indices: np.ndarray) -> Tensor:
    batch = batch or torch.Size([1])
    places = (torch.from_numpy(place).to(matrices.device) for place in np.unravel_index(indices, batch))
    return matrices.expand(*batch, -1, -1)[tuple(places)]


def _measured(a: Tensor, b: Tensor, results: Tensor, tol: float) -> tuple[ProductOutcome, Mask]:
    """Measure the results against far more accurate products, and replace those that miss `tol`."""
    high, low, slack_tensor = accurate_product(in_double(a), in_double(b))
    slack, sizes = slack_tensor.numpy(), matrix_norms(high + low).numpy()

    def gaps_of(found: Tensor) -> np.ndarray:
        gaps: np.ndarray = matrix_norms(in_double(found) - high - low).numpy()
        return gaps

    with np.errstate(invalid="ignore", over="ignore"):
        allowed = tol * (sizes - slack) - slack
        finite = a.isfinite().all((1, 2)) & b.isfinite().all((1, 2))
        missing = torch.from_numpy(~(gaps_of(results) <= allowed)).to(a.device) & finite
        results = torch.where(missing[:, None, None], (high + low).to(a.dtype).to(a.device), results)
        gaps = gaps_of(results)
        zero = (~a.any((1, 2)) | ~b.any((1, 2))).cpu().numpy()
        in_range = zero | ((sizes > 1 / _DOUBLE_RANGE) & (sizes < _DOUBLE_RANGE))
        met, broken = gaps <= allowed, ~finite.cpu().numpy()
        settled = broken | (in_range & (met | (np.minimum(gaps, sizes) >= CLEAR * slack)))
    return ProductOutcome.exact(
        results, np.where(broken, math.nan, ratios(gaps, sizes)), met | broken
    ), ~settled
