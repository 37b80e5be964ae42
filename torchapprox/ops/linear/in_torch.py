"""The int8 layer in plain torch, on any device. Every native kernel is tested against this."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from torchapprox.compat.torch_internals import has_vnni, int_mm
from torchapprox.ops.linear.layout import PANEL, RoundedWeight, as_floats, pad_to, round_up, unpack_codes
from torchapprox.ops.linear.packed import levels_of
from torchapprox.ops.linear.rounding import rotate, round_rows
from torchapprox.ops.runtime import native

_EXACT_FLOAT_DEPTH = 1024  # 1024 · 127² < 2²⁴, so float32 sums this many products of codes exactly
_BLOCK_ELEMENTS = 1 << 23  # bounds the temporaries, whatever the number of rows


@functools.cache
def int_mm_is_usable(device: torch.device) -> bool:
    """Whether `torch._int_mm` exists, and is both quick and correct on this device.

    Without VNNI the CPU version is a scalar loop. oneDNN, when limited to AVX2, silently saturates its sums.
    """
    if device.type == "cpu":
        if not (torch.backends.mkldnn.is_available() and has_vnni()):
            return False
    elif device.type != "cuda":
        return False
    try:
        extreme = torch.full((32, 64), 127, dtype=torch.int8, device=device)
        return bool((int_mm(extreme, extreme.T) == 64 * 127**2).all())
    except (RuntimeError, AssertionError, AttributeError):
        return False


def has_quick_int8(device: torch.device | str) -> bool:
    """Whether an int8 layer on this device can be expected to beat the exact one."""
    device = torch.device(device)
    return (device.type == "cpu" and native.kernel_name() != native.REFERENCE) or int_mm_is_usable(device)


def integer_product(rows: Tensor, channels: Tensor) -> Tensor:
    """`rows @ channels.T` of int8 codes, exactly, as int32. Both widths are multiples of 16."""
    if type(rows) is Tensor and int_mm_is_usable(rows.device):
        padded = pad_to(rows, round_up(len(rows), 32), rows.shape[1])  # CUDA wants more than 16 rows
        return int_mm(padded, channels.T)[: len(rows)]
    sums = rows.new_zeros(len(rows), len(channels), dtype=torch.int32)
    for left, right in zip(
        rows.split(_EXACT_FLOAT_DEPTH, 1), channels.split(_EXACT_FLOAT_DEPTH, 1), strict=True
    ):
        sums += (left.float() @ right.float().T).int()
    return sums


def linear(rows: Tensor, weight: RoundedWeight, bias: Tensor | None, out_features: int) -> Tensor:
    """(m, in_features) float32 -> (m, out_features) float32"""
    input_scale = weight.scale_vector()[: rows.shape[1]]
    basis, projected = weight.basis_matrix(), weight.projected_matrix()[:, :out_features]
    channels, channel_scales = unpack_codes(weight.codes), as_floats(weight.scales)[:out_features]
    out = rows.new_empty(len(rows), out_features)
    step = max(64, _BLOCK_ELEMENTS // max(channels.shape))
    for start in range(0, len(rows), step):
        rotated = rotate(rows[start : start + step] * input_scale, weight.mixed)
        coefficients = rotated @ basis.T
        codes, row_scales = round_rows(rotated.addmm_(coefficients, basis, alpha=-1))
        block = out[start : start + step]
        torch.mul(integer_product(codes, channels)[:, :out_features], channel_scales, out=block)
        block.mul_(row_scales[:, None]).addmm_(coefficients, projected)
    return out if bias is None else out.add_(bias)


def dense_weight(weight: RoundedWeight, in_features: int, out_features: int) -> Tensor:
    """The (out_features, in_features) matrix that the layer applies, apart from its rounding of the input."""
    residue = unpack_codes(weight.codes) * as_floats(weight.scales)[:, None]
    return _unrotated(weight, residue, weight.projected_matrix().T)[:out_features, :in_features]


def dense_rows(weight: RoundedWeight, channels: Tensor, in_features: int, out_features: int) -> Tensor:
    """`dense_weight(...)[channels]`, without the other rows."""
    scales = F.embedding(channels, as_floats(weight.scales)[:out_features, None])  # this checks the indices
    panels, places = channels // PANEL, channels % PANEL
    codes = weight.codes if weight.bits == 8 else levels_of(weight.codes)
    residue = codes[panels, :, places].flatten(1) * scales
    return _unrotated(weight, residue, as_floats(weight.projected)[panels, :, places])[:, :in_features]


def _unrotated(weight: RoundedWeight, residue: Tensor, projected: Tensor) -> Tensor:
    basis = weight.basis_matrix()
    return rotate(residue + (projected - residue @ basis.T) @ basis, weight.mixed) * weight.scale_vector()
