"""Reads a convolution, dense or replaced, as a linear layer whose rows are patches of its input."""

from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.ops.linear.convolution import Axis, Window, patches

CONV_TYPES = (nn.Conv1d, nn.Conv2d)
_SAMPLED_PATCHES = 512  # of each image; neighbours say little more


class ShapeError(ValueError, RuntimeError):
    """An input of the wrong shape. It is a RuntimeError too, because torch's layers raise one."""


def kernel_of(layer: nn.Module) -> tuple[int, ...]:
    """A convolution's taps along each axis. Any other layer has none."""
    return tuple(map(int, layer.kernel_size)) if isinstance(layer, CONV_TYPES) else ()


def as_images(conv: Any, input: Tensor) -> tuple[Tensor, Window]:
    """The input as (images, channels, height, width), with any padding that the window cannot add itself."""
    images = input if input.dim() == len(conv.kernel_size) + 2 else input[None]
    sides = _padded_sides(conv)
    if conv.padding_mode != "zeros" or any(before != after for before, after in sides):
        mode = "constant" if conv.padding_mode == "zeros" else conv.padding_mode
        images = nn.functional.pad(images, [side for pair in reversed(sides) for side in pair], mode)
        sides = [(0, 0)] * len(sides)
    y, *x = map(Axis, conv.kernel_size, conv.stride, conv.dilation, [before for before, _ in sides])
    if any(axis.outputs(size) < 1 for axis, size in zip((y, *x), images.shape[2:], strict=True)):
        raise ShapeError(f"the input {tuple(input.shape)} is smaller than the kernel {conv.kernel_size}")
    return (images, (y, x[0])) if x else (images[..., None], (y, Axis(1)))


def _padded_sides(conv: Any) -> list[tuple[int, int]]:
    if not isinstance(conv.padding, str):
        return [(each, each) for each in conv.padding]
    axes = zip(conv.kernel_size, conv.dilation, strict=True)
    totals = [dilation * (taps - 1) if conv.padding == "same" else 0 for taps, dilation in axes]
    return [(total // 2, total - total // 2) for total in totals]


def sampled_patches(conv: nn.Module, input: Tensor, seed: int = 0) -> Tensor:
    """A bounded number of the rows that the convolution multiplies, to calibrate on."""
    view = patches(*as_images(conv, input))
    generator = torch.Generator().manual_seed(seed)
    draws = torch.rand(len(view), view.shape[1] * view.shape[2], generator=generator, device="cpu")
    places = draws.argsort()[:, :_SAMPLED_PATCHES].to(view.device)
    images = torch.arange(len(view), device=view.device)[:, None]
    return view[images, places // view.shape[2], places % view.shape[2]].flatten(2).flatten(0, 1)


def input_rows(layer: nn.Module, input: Tensor) -> Tensor:
    """All that a linear layer or a convolution multiplies, as (rows, in)."""
    if isinstance(layer, CONV_TYPES):
        input = patches(*as_images(layer, input)).flatten(3)
    return input.reshape(-1, input.shape[-1])


def output_rows(layer: nn.Module, output: Tensor) -> Tensor:
    """The layer's output as (rows, out), in the order of `input_rows`."""
    if isinstance(layer, CONV_TYPES):
        output = output.movedim(-1 - len(layer.kernel_size), -1)
    return output.reshape(-1, output.shape[-1])
