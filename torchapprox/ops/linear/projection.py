"""Describes a linear layer, rounded or dense, to native code. Its tensors are checked once."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.linear.layout import Layer, RoundedWeight, weight_spec
from torchapprox.ops.runtime import memory, native
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported
from torchapprox.ops.runtime.values import TYPES, Values, integers, is_plain


class Projection(ctypes.Structure):
    """`Projection` of csrc/kernels/linear/projection.h. It borrows memory that a `Snapshot` keeps alive."""

    _fields_ = [
        ("layer", Layer),
        *integers("dense", "dense_type", "channel_stride", "input_stride", "shares_input"),
        *integers("adapter_count", "adapters"),
    ]


class Adapter(ctypes.Structure):
    """`Adapter` of csrc/kernels/linear/adapter.h."""

    _fields_ = [*integers("rank"), ("down", Values), ("up", Values), ("scale", ctypes.c_double)]


def checked_address(tensor: Any, shape: tuple[int, ...], dtypes: Any, snapshot: Snapshot) -> int:
    """The address of a contiguous tensor, or of a transposed matrix. Raises `Unsupported` for any other."""
    if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.layout is not torch.strided:
        raise Unsupported(f"a weight is a {type(tensor).__name__}, not a plain tensor")
    address = snapshot.address(tensor)
    if not is_plain(tensor):
        raise Unsupported(f"a weight is on the {tensor.device.type} device")
    if tensor.dtype not in dtypes or tensor.shape != shape:
        raise Unsupported(f"a weight is {tensor.dtype} {tuple(tensor.shape)}")
    if not (tensor.is_contiguous() or (tensor.dim() == 2 and 1 in tensor.stride())):
        raise Unsupported("a weight is not contiguous")
    return address


def _layer(in_features: int, out_features: int, bias: Tensor | None, snapshot: Snapshot) -> Layer:
    layer = Layer(in_features, out_features)
    if bias is not None:
        layer.bias = checked_address(bias, (out_features,), TYPES, snapshot)
        layer.bias_type = TYPES[bias.dtype]
    return layer


def rounded_projection(
    weight: RoundedWeight,
    bias: Tensor | None,
    features: tuple[int, int],
    rank: int,
    bounded: bool,
    mixed: bool,
    bits: int,
    snapshot: Snapshot,
) -> Projection:
    layer = _layer(*features, bias, snapshot)
    spec = weight_spec(*features, rank, mixed, bits)
    for tensor, (name, (shape, dtype)) in zip(weight, spec.items(), strict=True):
        setattr(layer, name, checked_address(tensor, shape, (dtype,), snapshot))
    layer.rank, layer.bounded, layer.packed_bits = weight.basis.shape[1], bounded, bits % 8
    layer.groups = len(weight.input_scale) if weight.mixed else 1
    return Projection(layer)


def dense_projection(weight: Any, bias: Tensor | None, transposed: bool, snapshot: Snapshot) -> Projection:
    """`weight` is (out, in), or (in, out) if `transposed`."""
    if not isinstance(weight, Tensor) or weight.dim() != 2 or not weight.numel():
        raise Unsupported("a layer has no weight matrix of its own")
    address = checked_address(weight, tuple(weight.shape), TYPES, snapshot)
    matrix = weight.T if transposed else weight
    layer = _layer(matrix.shape[1], matrix.shape[0], bias, snapshot)
    return Projection(layer, address, TYPES[weight.dtype], *matrix.stride())


def low_rank_adapter(down: Any, up: Any, scale: float, layer: Layer, snapshot: Snapshot) -> Adapter:
    """Adds `scale · up · down` to a layer's weight. `down` is (rank, in), and `up` is (out, rank)."""
    if not (isinstance(down, Tensor) and down.dim() == 2 and down.numel()):
        raise Unsupported("an adapter has no weight matrix of its own")
    factors = []
    for weight, shape in ((down, (len(down), layer.in_features)), (up, (layer.out_features, len(down)))):
        factors.append(Values(checked_address(weight, shape, TYPES, snapshot), TYPES[weight.dtype]))
        if not weight.is_contiguous():
            raise Unsupported("an adapter's weight is not contiguous")
    return Adapter(len(down), *factors, scale)


class BoundProjection:
    """Calls one projection for as long as its snapshot holds."""

    def __init__(self, projection: Projection, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self._projection, self._address = projection, ctypes.addressof(projection)
        self._in_features, self._out_features = projection.layer.in_features, projection.layer.out_features

    def can_read(self, input: Tensor) -> bool:
        """Whether no gradient and no autocast stand in the way."""
        needs_gradient = torch.is_grad_enabled() and (input.requires_grad or self.snapshot.needs_gradient())
        return not (needs_gradient or torch.is_autocast_enabled("cpu"))

    def convolve(self, input: Tensor, shape: ctypes.Structure, out: Tensor) -> Tensor | None:
        """Fills `out`. The caller has checked both float32 tensors against the `Convolution` struct."""
        if not self.can_read(input) or (kernel := native.bound("convolve", 4)) is None:
            return None
        memory.advise(out)
        if kernel(
            ctypes.addressof(self._projection.layer),
            ctypes.addressof(shape),
            input.data_ptr(),
            out.data_ptr(),
        ):
            raise native.out_of_memory("convolve")
        return out

    def apply(self, input: Tensor, most_rows: int = 1 << 62) -> Tensor | None:
        """The output, in the input's dtype. None for a call that must go through torch."""
        if not (is_plain(input) and (kind := TYPES.get(input.dtype)) is not None and input.dim()):
            return None
        *leading, width = input.shape
        if width != self._in_features or not 0 < (count := input.numel() // width) <= most_rows:
            return None
        if not self.can_read(input) or (project := native.bound("project", 5)) is None:
            return None
        input = input.contiguous()
        out = input.new_empty(*leading, self._out_features)
        if count > 1:
            memory.advise(out)
        if project(self._address, input.data_ptr(), count, kind, out.data_ptr()):
            raise native.out_of_memory("project")
        return out
