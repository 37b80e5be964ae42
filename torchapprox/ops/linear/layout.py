"""The layout of a rounded weight. It is the same in memory, on disk and on every processor.

csrc/kernels/linear/layout.h is the native side of this.
"""

import ctypes
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchapprox.ops.linear.packed import RUN, levels_of

BITS = (4, 5, 8)  # for each weight; packed.py has the layout of those under 8
BLOCK = 64  # the inner dimension is padded to whole blocks
PANEL = 16  # output channels stored together
RANK_STEP = 4
WIDEST_ROTATION = 1024
MOST_GROUPS = 128
WIDEST_INPUT = 1 << 18  # beyond this, a sum of codes could pass 32 bits

Spec = dict[str, tuple[tuple[int, ...], torch.dtype]]


def round_up(count: int, step: int) -> int:
    return -(-count // step) * step


def pad_to(matrix: Tensor, rows: int, columns: int) -> Tensor:
    if matrix.shape == (rows, columns):
        return matrix
    return F.pad(matrix, (0, columns - matrix.shape[1], 0, rows - matrix.shape[0]))


def as_bits(values: Tensor) -> Tensor:
    """Float32 or bfloat16 values under an integer dtype, which `.half()` and loaders leave alone."""
    return values.contiguous().view(torch.int16 if values.dtype == torch.bfloat16 else torch.int32)


def as_floats(bits: Tensor) -> Tensor:
    """The values of `as_bits`, in float32."""
    return bits.view(torch.bfloat16).float() if bits.dtype == torch.int16 else bits.view(torch.float32)


def _split_columns(matrix: Tensor, width: int) -> Tensor:
    """(rows, n·width) -> (n, rows, width)"""
    return matrix.unflatten(1, (matrix.shape[1] // width, width)).transpose(0, 1)


def _join_columns(pieces: Tensor) -> Tensor:
    return pieces.transpose(0, 1).flatten(1)


def pack_codes(codes: Tensor) -> Tensor:
    """(channels, padded) -> (panels, padded / 4, 16, 4)"""
    codes = pad_to(codes, round_up(len(codes), PANEL), codes.shape[1])
    return codes.reshape(-1, PANEL, codes.shape[1] // 4, 4).transpose(1, 2).contiguous()


def unpack_codes(packed: Tensor) -> Tensor:
    """Codes of any width, in their layout -> (panels · 16, padded) int8"""
    if packed.dtype == torch.uint8:
        packed = levels_of(packed)
    words = packed.contiguous().view(torch.int32)[..., 0]  # moving four codes at a time is quicker
    return words.transpose(1, 2).flatten(0, 1).contiguous().view(torch.int8)


def rotation_size(padded: int) -> int:
    """The width of one Hadamard transform."""
    return min(padded & -padded, WIDEST_ROTATION)


def scale_shape(in_features: int, mixed: bool) -> tuple[int, ...]:
    """The shape of `input_scale`: (groups, size) if a second transform mixes the groups, else (padded,)."""
    padded = round_up(in_features, BLOCK)
    size = rotation_size(padded)
    return (padded // size, size) if mixed and 1 < padded // size <= MOST_GROUPS else (padded,)


def weight_spec(in_features: int, out_features: int, rank: int, mixed: bool = False, bits: int = 8) -> Spec:
    padded, panels, rank = round_up(in_features, BLOCK), -(-out_features // PANEL), round_up(rank, RANK_STEP)
    codes = (panels, padded // 4, PANEL, 4) if bits == 8 else (panels, padded // RUN, bits, 4 * PANEL)
    terms = torch.int32 if bits == 8 else torch.int16
    return {
        "input_scale": (scale_shape(in_features, mixed), torch.int32),
        "basis": ((padded // BLOCK, rank, BLOCK), terms),
        "projected": ((panels, rank, PANEL), terms),
        "codes": (codes, torch.int8 if bits == 8 else torch.uint8),
        "scales": ((panels * PANEL,), torch.int32),
    }


def pack_projected(projected: Tensor) -> Tensor:
    """(rank, channels) -> (panels, rank, 16) bits"""
    padded = pad_to(projected, round_up(len(projected), RANK_STEP), round_up(projected.shape[1], PANEL))
    return as_bits(_split_columns(padded, PANEL))


def pack_basis(basis: Tensor) -> Tensor:
    """(rank, padded) -> (blocks, rank, 64) bits"""
    return as_bits(_split_columns(pad_to(basis, round_up(len(basis), RANK_STEP), basis.shape[1]), BLOCK))


class RoundedWeight(NamedTuple):
    """A weight as a few directions and a rounded residue, shaped as in `weight_spec`.

    With `r = rotate(x * input_scale, mixed)` and `z = r @ basis.T`, a row `x` times the weight is
    `z @ projected + (r - z @ basis) @ (scales * codes).T`. All but `codes` hold the bits of floats.
    Beside packed codes, `basis` and `projected` are in bfloat16.
    """

    input_scale: Tensor
    basis: Tensor
    projected: Tensor
    codes: Tensor
    scales: Tensor

    @property
    def mixed(self) -> bool:
        return self.input_scale.dim() == 2

    @property
    def bits(self) -> int:
        return self.codes.shape[2] if self.codes.shape[2:] in ((4, 4 * PANEL), (5, 4 * PANEL)) else 8

    def scale_vector(self) -> Tensor:
        """(padded,)"""
        return as_floats(self.input_scale).flatten()

    def basis_matrix(self) -> Tensor:
        """(rank, padded)"""
        return _join_columns(as_floats(self.basis))

    def projected_matrix(self) -> Tensor:
        """(rank, panels · 16)"""
        return _join_columns(as_floats(self.projected))


class Layer(ctypes.Structure):
    """The `Layer` struct of csrc/kernels/linear/layout.h. It points into tensors without keeping them."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("in_features", "out_features", "rank", "bounded")),
        *((name, ctypes.c_void_p) for name in (*RoundedWeight._fields, "bias")),
        ("bias_type", ctypes.c_int64),
        ("groups", ctypes.c_int64),
        ("packed_bits", ctypes.c_int64),
    ]


def native_layer(
    weight: RoundedWeight, bias: Tensor | None, in_features: int, out_features: int, bounded: bool
) -> Layer:
    """The struct for a weight. The tensors must be contiguous and outlive it. The bias is float32."""
    groups = len(weight.input_scale) if weight.mixed else 1
    pointers = [None if tensor is None else tensor.data_ptr() for tensor in (*weight, bias)]
    return Layer(
        in_features, out_features, weight.basis.shape[1], bounded, *pointers, 0, groups, weight.bits % 8
    )
