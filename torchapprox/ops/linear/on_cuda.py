"""The int8 layer on the opt-in CUDA operators: fused preparation, torch's int8 product, fused epilogue.

Callers must run `operator.check_operands` first.
"""

import contextlib
import ctypes
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.linear import in_torch
from torchapprox.ops.linear.layout import (
    RoundedWeight,
    as_bits,
    native_layer,
    pack_basis,
    pack_codes,
    pack_projected,
    round_up,
    scale_shape,
    unpack_codes,
)
from torchapprox.ops.runtime import library, native
from torchapprox.ops.runtime.memory import with_unit_stride
from torchapprox.ops.runtime.precision import without_autocast

_WIDEST_SHARED_ROW = 11 << 10  # floats, of the 48 KiB of shared memory that every GPU grants a block
_BLOCK_ELEMENTS = 1 << 26  # bounds the temporaries, whatever the number of rows
_ROW_STEP = 32  # what `integer_product` would otherwise pad to, with a copy

# (rows, in_features, out_features): ragged edges, the widest rotation, and a row too wide for shared memory.
_TRIAL_SHAPES = ((11, 150, 270), (7, 1024, 33), (7, _WIDEST_SHARED_ROW + 1, 17))


@contextlib.contextmanager
def _on_current_stream(device: torch.device) -> Iterator[tuple[int, ctypes.c_void_p]]:
    with torch.cuda.device(device):
        yield device.index, ctypes.c_void_p(torch.cuda.current_stream().cuda_stream)


def _launch(name: str, device: torch.device, *arguments: Any) -> None:
    operator = getattr(library.load_cuda(), f"ta_cuda_{name}")
    operator.restype = ctypes.c_char_p
    with _on_current_stream(device) as (index, stream):
        if error := operator(*map(native.to_c, (*arguments, index)), stream):
            raise RuntimeError(f"torchapprox's CUDA operator {name} failed: {error.decode()}")


def linear(rows: Tensor, weight: RoundedWeight, bias: Tensor | None, out_features: int) -> Tensor:
    """The layer's output. The weight's tensors and the bias must be contiguous."""
    rows, device = with_unit_stride(rows), rows.device
    rank, channels = weight.basis.shape[1], unpack_codes(weight.codes)
    padded = channels.shape[1]
    layer = native_layer(weight, bias, rows.shape[1], out_features, bounded=False)
    out = rows.new_empty(len(rows), out_features)
    step = round_up(max(_BLOCK_ELEMENTS // max(channels.shape), 1), _ROW_STEP)
    for start in range(0, len(rows), step):
        count = min(step, len(rows) - start)
        workspace = rows.new_empty(count, padded) if padded > _WIDEST_SHARED_ROW else None
        codes = channels.new_empty(round_up(count, _ROW_STEP), padded)  # the spare rows' sums are never read
        scales, coefficients = rows.new_empty(count), rows.new_empty(count, rank)
        _launch(
            "prepare",
            device,
            layer,
            rows[start:],
            count,
            rows.stride(0),
            workspace,
            codes,
            scales,
            coefficients,
        )
        sums = in_torch.integer_product(codes, channels).contiguous()
        _launch("finish", device, layer, sums, count, scales, coefficients, out[start:])
    return out


def _trial_operands(count: int, in_features: int, out_features: int) -> tuple[Tensor, RoundedWeight, Tensor]:
    generator = torch.Generator().manual_seed(0)
    normal = functools.partial(torch.randn, generator=generator, dtype=torch.float32, device="cpu")
    padded, channels, rank = round_up(in_features, 64), round_up(out_features, 16), 20
    weight = RoundedWeight(
        input_scale=as_bits(normal(padded) / padded**0.5).view(scale_shape(in_features, mixed=True)),
        basis=pack_basis(normal(rank, padded) / padded**0.5),
        projected=pack_projected(normal(rank, channels)),
        codes=pack_codes((normal(channels, padded) * 40).clamp_(-127, 127).to(torch.int8)),
        scales=as_bits(normal(channels) / 40),
    )
    return normal(count, in_features), weight, normal(out_features)


def _compare_with_reference(device: torch.device) -> None:
    """Raises RuntimeError unless the operators on `device` agree with plain torch on the CPU."""
    for shape in _TRIAL_SHAPES:
        rows, weight, bias = _trial_operands(*shape)
        with without_autocast(rows):
            expected = in_torch.linear(rows, weight, bias, len(bias))
        moved = rows.to(device), RoundedWeight(*(tensor.to(device) for tensor in weight)), bias.to(device)
        errors = (linear(*moved, len(bias)).cpu() - expected).norm(dim=1) / expected.norm(dim=1)
        # A value within float32 rounding of a half may round either way, which moves its row by one code.
        if not (errors.max() < 3e-3 and errors.min() < 1e-5):
            raise RuntimeError(f"a test product is off by {errors.max():.1e}")


@functools.cache
def _is_trusted(device: torch.device) -> bool:
    try:
        library.load_cuda()
        if native.kernel_name() == native.REFERENCE:
            return False
        _compare_with_reference(device)
    except library.NotBuilt:
        return False
    except (library.Unavailable, RuntimeError) as error:
        warnings.warn(
            f"torchapprox is using plain torch on {device}, because its CUDA operators failed their "
            f"first-use check: {error}. Results are the same, but slower.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def serves(tensor: Tensor) -> bool:
    """Whether this is an ordinary tensor on a GPU where the operators were built and passed their check."""
    return type(tensor) in (Tensor, torch.nn.Parameter) and tensor.is_cuda and _is_trusted(tensor.device)
