"""`ApproxLinear`, a drop-in for `nn.Linear`."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.nn.building import build
from torchapprox.nn.config import LayerConfig, layer_settings
from torchapprox.nn.fitting.statistics import RowStatistics
from torchapprox.nn.head import head_logits
from torchapprox.nn.header import Header
from torchapprox.nn.patches import CONV_TYPES, ShapeError
from torchapprox.nn.replacement import Replacement, zeros
from torchapprox.nn.shortcut import Shortcut
from torchapprox.nn.transforms import apply_scheme
from torchapprox.ops.runtime.native import unobserved
from torchapprox.ops.runtime.precision import autocast_dtype, without_autocast


# The decorator makes the compiler call this function. When traced, torch's check always returns False.
@torch.compiler.assume_constant_result
def _exporting_to_onnx() -> bool:
    # Look in sys.modules first, since the check would import torch.onnx.
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def refuse_onnx_export() -> None:
    if _exporting_to_onnx():
        raise RuntimeError("ONNX has no operator for an approximate layer: call torchapprox.unpatch first")


class ApproxLinear(Replacement, nn.Linear):  # type: ignore[override]
    """A linear layer that trades a small, measured error for speed. Build one with `from_linear`.

    The weight is frozen and held in integer buffers. Gradients reach the input and the bias.
    `requires_grad_()`, on the layer or on its weight, turns it into a dense layer in place.
    The constructor takes `nn.Linear`'s arguments and approximates a freshly initialised weight, which
    serves as a place for `load_state_dict` to fill.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        config: LayerConfig | None = None,
    ) -> None:
        source = nn.Linear(in_features, out_features, bias, device, dtype)
        if source.weight.is_meta:
            header = Header(in_features, out_features, bias, layer_settings(config or LayerConfig()))
            state = zeros(header, "meta")
        else:
            header, state = build([source], config, None)[0]
        self._start(header, state, source.bias, source.weight.dtype)

    @classmethod
    def from_linear(
        cls,
        linear: nn.Module,
        config: LayerConfig | None = None,
        calibration: Tensor | RowStatistics | None = None,
    ) -> "ApproxLinear":
        """Approximates an `nn.Linear` or a transformers `Conv1D`, which is left as it was.

        `calibration` holds typical input rows, (..., in_features). Under `config.tol` this raises
        `ToleranceNotMet` when only the exact layer would do.
        """
        return cls.from_siblings([linear], config, calibration)[0]

    @classmethod
    def from_siblings(
        cls,
        linears: Sequence[nn.Module],
        config: LayerConfig | None = None,
        calibration: Tensor | RowStatistics | None = None,
    ) -> list["ApproxLinear"]:
        """Fits layers that read one input, such as Q, K and V, on one basis.

        Called in turn on the same rows they prepare them once. Each still works alone, on any input.
        """
        return cls._fitted(linears, config, calibration)

    @classmethod
    @torch.inference_mode(False)  # tensors made in inference mode could never take part in a gradient
    def _fitted(cls, linears: Sequence[nn.Module], *settings: Any) -> list["ApproxLinear"]:
        """Fits one layer for each of `linears`. `settings` are the remaining arguments of `build`."""
        if others := [each for each in linears if isinstance(each, (nn.Embedding, *CONV_TYPES))]:
            raise TypeError(f"expected an nn.Linear or a transformers Conv1D, not {type(others[0]).__name__}")
        layers = []
        for source, (header, state) in zip(linears, build(linears, *settings), strict=True):
            dense: Any = source
            bias = dense.bias
            if bias is not None:
                bias = nn.Parameter(bias.detach().clone(), bias.requires_grad)
            layer = cls.__new__(cls)
            layer._start(header, state, bias, dense.weight.dtype)
            layers.append(layer.train(source.training))
        return layers

    @classmethod
    def from_description(
        cls,
        description: dict[str, Any],
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> "ApproxLinear":
        """A layer of zeros with the tensors that `description()` implies, for a loader to fill."""
        header = Header.from_dict(description)
        bias = (
            nn.Parameter(torch.zeros(header.out_features, device=device, dtype=dtype))
            if header.bias
            else None
        )
        layer = cls.__new__(cls)
        layer._start(header, zeros(header, device), bias, dtype or torch.get_default_dtype())
        return layer

    def forward(self, input: Tensor) -> Tensor:
        if self._scheme.header.head and not input.is_nested:
            return head_logits(self, input)
        return self.plain_forward(input)

    def plain_forward(self, input: Tensor) -> Tensor:
        """The layer's output, before a head recomputes its largest logits."""
        if unobserved() and (out := Shortcut.of(self).apply(input)) is not None:
            return out
        refuse_onnx_export()
        if input.is_nested:
            parts = [self.plain_forward(part) for part in input.unbind()]
            return torch.nested.as_nested_tensor(parts, layout=input.layout)
        if input.dim() == 0 or input.shape[-1] != self.in_features:
            raise ShapeError(
                f"the layer takes {self.in_features} features, but the input has shape {tuple(input.shape)}"
            )
        if not input.is_floating_point():
            raise TypeError(f"the input must be a real floating-point tensor, not {input.dtype}")
        state = self._state()
        if (device := next(iter(state.values())).device) != input.device:
            raise RuntimeError(f"the input is on {input.device}, but the layer is on {device}")
        dtype = input.dtype if input.dtype == torch.float64 else autocast_dtype(input) or input.dtype
        rows, bias = input.reshape(-1, self.in_features).float(), self.bias
        with without_autocast(input):
            out = apply_scheme(self._scheme, rows, state, None if bias is None else bias.float())
        return out.to(dtype).view(*input.shape[:-1], self.out_features)
