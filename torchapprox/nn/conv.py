"""`ApproxConv`, a drop-in for `nn.Conv1d` and `nn.Conv2d`."""

import functools
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchapprox.compat.torch_internals import CONV_SETTINGS, in_transform
from torchapprox.nn.building import build
from torchapprox.nn.config import LayerConfig
from torchapprox.nn.fitting.statistics import RowStatistics
from torchapprox.nn.header import Header
from torchapprox.nn.linear import refuse_onnx_export
from torchapprox.nn.origin import Origin, set_origin
from torchapprox.nn.patches import CONV_TYPES, ShapeError, as_images, sampled_patches
from torchapprox.nn.replacement import Replacement, zeros
from torchapprox.nn.schemes import RoundedResidue, State
from torchapprox.nn.shortcut import ConvShortcut
from torchapprox.nn.transforms import apply_scheme
from torchapprox.ops.linear.convolution import Window, describe, in_pieces, int8_conv
from torchapprox.ops.linear.layout import RoundedWeight
from torchapprox.ops.runtime.native import unobserved
from torchapprox.ops.runtime.precision import autocast_dtype, without_autocast
from torchapprox.ops.runtime.values import is_plain


def _has_channels_last(tensor: Tensor) -> bool:
    """Torch's convolution gives its output this layout if its input or its weight has it."""
    return tensor.dim() == 4 and tensor.stride(1) == 1 and tensor.stride(3) > 1


class ApproxConv(Replacement):
    """A convolution that trades a small, measured error for speed. Build one with `from_conv`.

    It is an instance of `nn.Conv1d` or `nn.Conv2d` too. It multiplies each patch of its input as
    `ApproxLinear` does a row, and like that has a frozen weight, and gradients for the input and the bias.
    """

    in_channels: int
    kernel_size: tuple[int, ...]
    _channels_last: bool  # of the dense weight

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """With a convolution's arguments it gives a dense one: PEFT makes an adapter's layers that way."""
        if not (args or kwargs):
            return super().__new__(cls)
        if cls is ApproxConv:
            raise TypeError("build an ApproxConv from a dense convolution, with ApproxConv.from_conv")
        return (nn.Conv1d if issubclass(cls, nn.Conv1d) else nn.Conv2d)(*args, **kwargs)

    @staticmethod
    def from_conv(
        conv: nn.Module, config: LayerConfig | None = None, calibration: Tensor | None = None
    ) -> "ApproxConv":
        """Approximates an `nn.Conv1d` or `nn.Conv2d` with `groups=1`, which is left as it was.

        `calibration` holds typical inputs, as `conv` takes them. Under `config.tol` this raises
        `ToleranceNotMet` when only the exact convolution would do.
        """
        if not isinstance(conv, CONV_TYPES):
            raise TypeError(f"expected an nn.Conv1d or nn.Conv2d, not {type(conv).__name__}")
        if calibration is not None:
            if not isinstance(calibration, Tensor):
                raise TypeError(f"calibration must be a tensor of inputs, not {type(calibration).__name__}")
            _check_input(conv, calibration)
            calibration = sampled_patches(conv, calibration.detach())
        return ApproxConv._fitted(conv, config, calibration)

    @staticmethod
    @torch.inference_mode(False)  # tensors made in inference mode could never take part in a gradient
    def _fitted(
        conv: Any, config: LayerConfig | None, rows: Tensor | RowStatistics | None, bounded: bool = True
    ) -> "ApproxConv":
        ((header, state),) = build([conv], config, rows, bounded=bounded)
        bias = conv.bias
        if bias is not None:
            bias = nn.Parameter(bias.detach().clone(), bias.requires_grad)
        return _standing_for(conv, header, state, bias, conv.weight.dtype)

    @staticmethod
    def _empty(conv: Any, header: Header, device: torch.device | str, dtype: torch.dtype) -> "ApproxConv":
        """A convolution of zeros with the tensors that `header` implies, for a loader to fill."""
        bias = torch.zeros(header.out_features, device=device, dtype=dtype)
        return _standing_for(
            conv, header, zeros(header, device), nn.Parameter(bias) if header.bias else None, dtype
        )

    def forward(self, input: Tensor) -> Tensor:
        shortcut = ConvShortcut.of(self) if unobserved() else None
        if shortcut and (out := shortcut.repeat(self, input)) is not None:
            return out
        refuse_onnx_export()
        _check_input(self, input)
        if (device := self.header.device) != input.device:
            raise RuntimeError(f"the input is on {input.device}, but the layer is on {device}")
        dtype = input.dtype if input.dtype == torch.float64 else autocast_dtype(input) or input.dtype
        images, window = as_images(self, input.float())
        channels_last = len(self.kernel_size) == 2 and (self._channels_last or _has_channels_last(images))
        with without_autocast(input):
            out = self._convolve(images, window, channels_last)
        out = out if len(self.kernel_size) == 2 else out.squeeze(3)
        out = out if out.dim() == input.dim() else out.squeeze(0)
        if shortcut and is_plain(input) and out.numel() and images.data_ptr() == input.data_ptr():
            shortcut.remember(self, input, describe(images, window, channels_last), out)
        return out.to(dtype)

    def _convolve(self, images: Tensor, window: Window, channels_last: bool) -> Tensor:
        scheme, state, bias = self._scheme, self._state(), None if self.bias is None else self.bias.float()
        if isinstance(scheme, RoundedResidue) and (torch.compiler.is_compiling() or not in_transform()):
            settings = self.out_features, scheme.header.bounded, window, channels_last
            return int8_conv(images, RoundedWeight(**state), bias, *settings)
        out = in_pieces(functools.partial(apply_scheme, scheme, state=state, bias=bias), images, window)
        return out if channels_last else out.contiguous()

    def dense_weight(self) -> Tensor:
        """The (out_channels, in_channels, *kernel_size) weight that it stands for, rebuilt on each call."""
        weight = super().dense_weight()
        return weight.to(memory_format=torch.channels_last) if self._channels_last else weight

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if len(self.kernel_size) == 2:
            layout = torch.channels_last if self._channels_last else torch.contiguous_format
            probe = self.header.new_zeros(2, 2, 2, 2, dtype=self._dtype).to(memory_format=layout)
            self._channels_last = _has_channels_last(fn(probe))
        return super()._apply(fn, recurse)


class ApproxConv1d(ApproxConv, nn.Conv1d):  # type: ignore[misc, override]
    pass


class ApproxConv2d(ApproxConv, nn.Conv2d):  # type: ignore[misc, override]
    pass


def _check_input(conv: Any, input: Tensor) -> None:
    axes = len(conv.kernel_size)
    if input.dim() not in (axes + 1, axes + 2) or input.shape[-1 - axes] != conv.in_channels:
        raise ShapeError(
            f"the convolution takes {conv.in_channels} channels over {axes} axes, with or without a batch, "
            f"but the input has shape {tuple(input.shape)}"
        )
    if not input.is_floating_point():
        raise TypeError(f"the input must be a real floating-point tensor, not {input.dtype}")


def _standing_for(
    conv: Any, header: Header, state: State, bias: nn.Parameter | None, dtype: torch.dtype
) -> ApproxConv:
    kind, stock = (ApproxConv1d, nn.Conv1d) if isinstance(conv, nn.Conv1d) else (ApproxConv2d, nn.Conv2d)
    ours, settings = object.__new__(kind), {name: vars(conv)[name] for name in CONV_SETTINGS}
    ours._start(header, state, bias, dtype)
    vars(ours).update(settings, _channels_last=_has_channels_last(conv.weight))
    set_origin(ours, Origin(stock, settings, conv.weight.requires_grad))
    return ours.train(conv.training)
