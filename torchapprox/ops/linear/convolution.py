"""The operator `torchapprox::int8_conv`: the int8 layer, on the patches of a batch of images.

Images are (images, channels, height, width), and a sequence is an image of width 1. A patch becomes a row of
the layer in the order (y tap, x tap, channel). csrc/kernels/linear/convolution.h is the native side.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_input

from torchapprox.ops.linear.channels import dense_weight
from torchapprox.ops.linear.layout import RoundedWeight, native_layer
from torchapprox.ops.linear.operator import check_operands, int8_linear
from torchapprox.ops.runtime import memory, native
from torchapprox.ops.runtime.precision import without_autocast
from torchapprox.ops.runtime.values import integers

_UNFOLDED_VALUES = 1 << 21  # at a time, where native code does not gather the patches


class Axis(NamedTuple):
    taps: int
    stride: int = 1
    dilation: int = 1
    padding: int = 0  # zeros, on each side

    @property
    def reach(self) -> int:
        return self.dilation * (self.taps - 1) + 1

    def outputs(self, size: int) -> int:
        return (size + 2 * self.padding - self.reach) // self.stride + 1


Window = tuple[Axis, Axis]  # down, and across


class Convolution(ctypes.Structure):
    _fields_ = [
        *integers("images", "channels", "input_is_planes", "output_is_planes"),
        *integers(*(f"{axis}_{name}" for axis in "yx" for name in ("size", "outputs", *Axis._fields))),
    ]


def patches(images: Tensor, window: Window) -> Tensor:
    """A view of the padded images, as (images, y, x, y taps, x taps, channels)."""
    y, x = window
    if y.padding or x.padding:
        images = F.pad(images, (x.padding, x.padding, y.padding, y.padding))
    view = images.unfold(2, y.reach, y.stride).unfold(3, x.reach, x.stride)
    return view[..., :: y.dilation, :: x.dilation].movedim(1, -1)


def as_kernel(matrix: Tensor, taps: Sequence[int]) -> Tensor:
    """A layer's (out, in) matrix, viewed as torch's (out, channels, *taps) weight."""
    return matrix.unflatten(1, (*taps, -1)).movedim(-1, 1)


def in_pieces(layer: Callable[[Tensor], Tensor], images: Tensor, window: Window) -> Tensor:
    """The convolution in plain torch, with channels last. `layer` is given a few rows at a time."""
    view = patches(images, window)
    count, lines, *line = view.shape
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not count:  # a loop would fix the shapes
        pieces = [view]
    else:
        step = max(1, _UNFOLDED_VALUES // torch.Size(line).numel())
        pieces = [each for some in view.split(max(1, step // lines)) for each in some.split(step, 1)]
    rows = torch.cat([layer(piece.flatten(3).flatten(0, 2)) for piece in pieces])
    return rows.unflatten(0, view.shape[:3]).movedim(-1, 1)


def _window(numbers: Sequence[int]) -> Window:
    return Axis(*numbers[:4]), Axis(*numbers[4:])


def _new_output(images: Tensor, window: Window, channels: int, channels_last: bool) -> Tensor:
    count, _, height, width = images.shape
    sizes = window[0].outputs(height), window[1].outputs(width)
    if channels_last:
        return images.new_empty(count, *sizes, channels).movedim(-1, 1)
    return images.new_empty(count, channels, *sizes)


def describe(images: Tensor, window: Window, channels_last: bool) -> Convolution | None:
    """The struct for images that the window fits. None if they must first be made contiguous."""
    is_planes = not images.is_contiguous(memory_format=torch.channels_last)
    if is_planes and not images.is_contiguous():
        return None
    (count, channels, height, width), (y, x) = images.shape, window
    axes = height, y.outputs(height), *y, width, x.outputs(width), *x
    return Convolution(count, channels, is_planes, not channels_last, *axes)


def _run(
    images: Tensor,
    weight: RoundedWeight,
    bias: Tensor | None,
    out_features: int,
    bounded: bool,
    window: Window,
    channels_last: bool,
) -> Tensor:
    if images.dim() != 4 or not all(
        min(axis[:3]) > 0 <= axis.padding and min(size, axis.outputs(size)) > 0
        for axis, size in zip(window, images.shape[2:], strict=True)
    ):
        raise ValueError(f"{window} does not fit images of shape {tuple(images.shape)}")
    in_features = window[0].taps * window[1].taps * images.shape[1]
    check_operands(images.new_empty(0, in_features), weight, bias, out_features)
    out = _new_output(images, window, out_features, channels_last)
    if not (len(images) and native.serves(images) and native.serves(weight.codes)):
        settings: dict[str, Any] = {"bias": bias, "out_features": out_features, "bounded": bounded}
        return out.copy_(in_pieces(functools.partial(int8_linear, weight=weight, **settings), images, window))
    memory.advise(out)
    images = (images if describe(images, window, channels_last) else images.contiguous()).resolve_neg()
    weight = RoundedWeight(*(tensor.contiguous() for tensor in weight))
    bias = None if bias is None else bias.contiguous()
    layer = native_layer(weight, bias, in_features, out_features, bounded)
    native.call("convolve", layer, describe(images, window, channels_last), images, out)
    return out


@torch.library.custom_op("torchapprox::int8_conv", mutates_args=())
def _operator(
    images: Tensor,
    weight: list[Tensor],
    bias: Tensor | None,
    out_features: int,
    bounded: bool,
    window: list[int],
    channels_last: bool,
) -> Tensor:
    return _run(images, RoundedWeight(*weight), bias, out_features, bounded, _window(window), channels_last)


@_operator.register_fake
def _(images: Tensor, *operands: Any) -> Tensor:
    *_, out_features, _bounded, window, channels_last = operands
    return _new_output(images, _window(window), out_features, channels_last)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    images, weight, _, ctx.out_features, _, window, _ = inputs
    ctx.save_for_backward(*weight)
    ctx.shape, ctx.window = images.shape, _window(window)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    """The dense convolution's gradient, as if the input were not rounded."""
    weight, to_images, to_bias = RoundedWeight(*ctx.saved_tensors), None, None
    taps, strides, dilations, paddings = zip(*ctx.window, strict=True)
    with without_autocast(gradient):
        if ctx.needs_input_grad[0]:
            matrix = dense_weight(weight, taps[0] * taps[1] * ctx.shape[1], ctx.out_features)
            kernel = as_kernel(matrix, taps)
            to_images = conv2d_input(ctx.shape, kernel, gradient, strides, paddings, dilations)
        if ctx.needs_input_grad[2]:
            to_bias = gradient.sum((0, 2, 3))
    return to_images, [None] * len(weight), to_bias, None, None, None, None


_operator.register_autograd(_backward, setup_context=_remember)


def int8_conv(
    images: Tensor,
    weight: RoundedWeight,
    bias: Tensor | None,
    out_features: int,
    bounded: bool,
    window: Window,
    channels_last: bool,
) -> Tensor:
    """Float32 images in any layout -> float32 images in the given one. `bounded` is as in `int8_linear`."""
    if native.unobserved(images, bias) and type(images) is Tensor and not images.is_meta:
        return _run(images, weight, bias, out_features, bounded, window, channels_last)
    numbers = [*window[0], *window[1]]
    return _operator(images, list(weight), bias, out_features, bounded, numbers, channels_last)
