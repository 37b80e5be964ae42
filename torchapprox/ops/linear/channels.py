"""Work on a weight's output channels: into the rotated space, back out of it, and checks of their codes.

Each function runs csrc/kernels/linear/channels.h where it can, and plain torch elsewhere.
"""

import torch
from torch import Tensor

from torchapprox.ops.linear import in_torch
from torchapprox.ops.linear.layout import (
    BLOCK,
    PANEL,
    Layer,
    RoundedWeight,
    native_layer,
    pack_basis,
    pad_to,
    unpack_codes,
    weight_spec,
)
from torchapprox.ops.linear.rounding import LARGEST_CODE, channels_within_bounds, rotate
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.memory import empty
from torchapprox.ops.runtime.values import is_plain

_PANELS_AT_ONCE = 16  # bounds plain torch's temporaries


def runs_natively(*tensors: Tensor) -> bool:
    return native.unobserved(*tensors) and all(is_plain(each) and native.serves(each) for each in tensors)


def split_rows(rows: Tensor, scale: Tensor, directions: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """Rotates float32 `rows * scale`. Returns its coefficients on (rank, padded) directions, and the rest."""
    (count, width), (rank, padded) = rows.shape, directions.shape
    if scale.shape != (width,) or not 0 <= padded - width < BLOCK or padded % (BLOCK * groups):
        raise ValueError(f"rows that are {width} wide do not fit the basis")
    if not (runs_natively(rows, scale, directions) and rows.dtype == scale.dtype == torch.float32):
        rotated = rotate(rows * scale, groups > 1)
        coefficients = rotated @ directions.T
        return coefficients, rotated.addmm_(coefficients, directions, alpha=-1)
    scale, basis = pad_to(scale[None], 1, padded).contiguous(), pack_basis(directions.float())
    layer = Layer(width, 0, basis.shape[1], False, scale.data_ptr(), basis.data_ptr(), groups=groups)
    coefficients, residues = empty((count, layer.rank)), empty((count, padded))
    native.call("split_rows", layer, rows.contiguous(), count, residues, coefficients)
    return coefficients[:, :rank], residues


def dense_rows(weight: RoundedWeight, channels: Tensor, in_features: int, out_features: int) -> Tensor:
    """Those rows of the float32 matrix that the layer applies. `channels` is a vector of int64."""
    if not runs_natively(*weight, channels):
        return in_torch.dense_rows(weight, channels, in_features, out_features)
    spec = weight_spec(in_features, out_features, weight.basis.shape[1], weight.mixed, weight.bits)
    if [(each.shape, each.dtype) for each in weight] != list(spec.values()):
        raise ValueError(f"the tensors are not those of a weight of {out_features} by {in_features}")
    if channels.dim() != 1 or channels.dtype != torch.int64:
        raise ValueError(f"channels must be a vector of int64, not {channels.dtype} {tuple(channels.shape)}")
    out = empty((len(channels), in_features))
    if len(channels):
        lowest, highest = channels.aminmax()
        if int(lowest) < 0 or int(highest) >= out_features:
            raise IndexError(f"index out of range: the table has {out_features} rows")
        weight = RoundedWeight(*(each.contiguous() for each in weight))
        layer = native_layer(weight, None, in_features, out_features, False)
        native.call("dense_rows", layer, channels.contiguous(), len(channels), out)
    return out


def dense_weight(weight: RoundedWeight, in_features: int, out_features: int) -> Tensor:
    """The (out_features, in_features) matrix that the layer applies, apart from its rounding of the input."""
    if not runs_natively(*weight):
        return in_torch.dense_weight(weight, in_features, out_features)
    return dense_rows(weight, torch.arange(out_features, device="cpu"), in_features, out_features)


def broken_channels(codes: Tensor, bounded: bool) -> Tensor:
    """For each channel of int8 codes in their layout, whether the kernels' sums could be wrong on it."""
    if codes.dtype != torch.int8 or codes.shape[2:] != (PANEL, 4) or codes.shape[1] % (BLOCK // 4):
        raise ValueError(f"these are not int8 codes: {codes.dtype} {tuple(codes.shape)}")
    if runs_natively(codes):
        codes, broken = codes.contiguous(), empty((len(codes) * PANEL,), torch.int32)
        layer = Layer(4 * codes.shape[1], len(broken), 0, bounded, codes=codes.data_ptr())
        native.call("check_codes", layer, broken)
        return broken != 0
    parts = []
    for rows in map(unpack_codes, codes.split(_PANELS_AT_ONCE)):
        too_low = rows.amin(1) < -LARGEST_CODE
        parts.append(too_low | ~channels_within_bounds(rows) if bounded else too_low)
    return torch.cat(parts)
