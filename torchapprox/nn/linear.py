"""`ApproxLinear`, a drop-in for `nn.Linear`."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.compat.first_use import install_wrappers
from torchapprox.compat.torch_internals import make_wrapper_subclass
from torchapprox.nn.building import build
from torchapprox.nn.config import LayerConfig, layer_settings
from torchapprox.nn.fitting.statistics import RowStatistics
from torchapprox.nn.head import head_logits
from torchapprox.nn.header import Header
from torchapprox.nn.lazy_weight import READ_ONLY, LazyWeight
from torchapprox.nn.origin import origin_of, tie
from torchapprox.nn.schemes import Scheme, State, scheme_for
from torchapprox.nn.shortcut import Shortcut
from torchapprox.nn.transforms import apply_scheme
from torchapprox.ops.runtime.native import unobserved
from torchapprox.ops.runtime.precision import autocast_dtype, without_autocast


class ShapeError(ValueError, RuntimeError):
    """A wrong input width. It is a RuntimeError too, because `nn.Linear` raises one."""


def _from_header(name: str, doc: str) -> Any:
    return property(lambda layer: getattr(layer._scheme.header, name), doc=doc)


def _zeros(header: Header, device: torch.device | str | None) -> State:
    spec = scheme_for(header).spec()
    return {name: torch.zeros(shape, dtype=dtype, device=device) for name, (shape, dtype) in spec.items()}


def _dense(scheme: Scheme, state: State, dtype: torch.dtype) -> Tensor:
    with without_autocast(next(iter(state.values()))):
        return scheme.dense(state).to(dtype).contiguous()


# The decorator makes the compiler call this function. When traced, torch's check always returns False.
@torch.compiler.assume_constant_result
def _exporting_to_onnx() -> bool:
    # Look in sys.modules first, since the check would import torch.onnx.
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


class ApproxLinear(nn.Linear):
    """A linear layer that trades a small, measured error for speed. Build one with `from_linear`.

    The weight is frozen and held in integer buffers. Gradients reach the input and the bias.
    `requires_grad_()`, on the layer or on its weight, turns it into a dense layer in place.
    The constructor takes `nn.Linear`'s arguments and approximates a freshly initialised weight, which
    serves as a place for `load_state_dict` to fill.
    """

    header: Tensor
    _scheme: Scheme
    _dtype: torch.dtype  # of the dense weight that this layer stands for
    _shortcut: Shortcut | None = None

    config = _from_header("config", "The layer's settings, with `k` resolved.")
    rank = _from_header("rank", "The number of components.")
    calibrated = _from_header("calibrated", "Whether the basis was fitted to input rows.")
    error = _from_header(
        "error", "The product's relative Frobenius error, measured when the layer was built."
    )
    error_source = _from_header(
        "error_source", 'What that was measured on: "held-out rows" or "gaussian rows".'
    )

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
            state = _zeros(header, "meta")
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
        layer._start(header, _zeros(header, device), bias, dtype or torch.get_default_dtype())
        return layer

    def _start(self, header: Header, state: State, bias: nn.Parameter | None, dtype: torch.dtype) -> None:
        install_wrappers()
        nn.Module.__init__(self)
        self.in_features, self.out_features, self._dtype = header.in_features, header.out_features, dtype
        self.register_parameter("bias", bias)
        scheme = scheme_for(header)
        if not next(iter(state.values())).is_meta:
            scheme.adopt(state)
        self._hold(scheme, state)

    def _hold(self, scheme: Scheme, state: State) -> None:
        """Replaces the layer's scheme and buffers."""
        self._scheme = scheme
        self._buffers.clear()
        for name, tensor in state.items():
            self.register_buffer(name, tensor)
        self.register_buffer("header", scheme.header.to_tensor().to(tensor.device))

    def _state(self) -> State:
        return {name: t for name, t in self._buffers.items() if name != "header" and t is not None}

    def _checked_scheme(self, header_tensor: Tensor, tensors: State) -> Scheme:
        """The scheme that a saved header describes. Raises ValueError if it or the tensors do not fit."""
        header = Header.from_tensor(header_tensor)
        found = header.in_features, header.out_features, header.bias
        if found != (expected := (self.in_features, self.out_features, self.bias is not None)):
            raise ValueError(
                f"the saved layer has (in_features, out_features, bias) = {found}, not {expected}"
            )
        scheme = scheme_for(header)
        if missing := [name for name in scheme.spec() if name not in tensors]:
            raise ValueError(f"the saved layer lacks {', '.join(missing)}")
        scheme.adopt({name: tensors[name] for name in scheme.spec()})
        return scheme

    def check_state(self) -> None:
        """Validates buffers that a loader assigned directly, and starts using them. Raises ValueError."""
        if self.bias is not None and self.bias.shape != (self.out_features,):
            raise ValueError(f"bias must have shape ({self.out_features},), not {tuple(self.bias.shape)}")
        self._scheme = self._checked_scheme(self.header, self._state())

    def description(self) -> dict[str, Any]:
        """The layer's header: its shape, settings and measured error, as JSON-ready values."""
        return self._scheme.header.to_dict()

    def forward(self, input: Tensor) -> Tensor:
        if self._scheme.header.head and not input.is_nested:
            return head_logits(self, input)
        return self.plain_forward(input)

    def plain_forward(self, input: Tensor) -> Tensor:
        """The layer's output, before a head recomputes its largest logits."""
        if unobserved():
            shortcut = self._shortcut
            if shortcut is None or not shortcut.serves(self):
                shortcut = vars(self)["_shortcut"] = Shortcut(self)
            if (out := shortcut.apply(input)) is not None:
                return out
        if _exporting_to_onnx():
            raise RuntimeError("ONNX has no operator for an ApproxLinear: call torchapprox.unpatch first")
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

    def dense_weight(self) -> Tensor:
        """The (out_features, in_features) matrix that the layer stands for, rebuilt on each call."""
        return _dense(self._scheme, self._state(), self._dtype)

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """A read-only weight. Reading its shape, dtype or device is free. Using its values rebuilds it."""
        if torch.compiler.is_compiling() or make_wrapper_subclass is None:
            return self.dense_weight()  # the compiler drops this when only the dtype is read
        # Holds the tensors, not the layer, which may be dense by the time the values are needed.
        build = functools.partial(_dense, self._scheme, self._state(), self._dtype)
        return LazyWeight(build, (self.out_features, self.in_features), self._dtype, self.header.device, self)

    @property
    def weight_bytes(self) -> int:
        """The size of the buffers that stand for the weight."""
        return sum(tensor.nbytes for tensor in self.buffers(recurse=False))

    def reset_parameters(self) -> None:
        raise RuntimeError(READ_ONLY)

    def extra_repr(self) -> str:
        config = self.config
        return f"{super().extra_repr()}, method={config.method}, k={self.rank}, residue={config.residue}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_shortcut"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        install_wrappers()
        super().__setstate__(state)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif isinstance(value, nn.Parameter) and origin_of(self).embedding is not None:
            tie(self, value)
        else:
            raise RuntimeError(READ_ONLY)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ApproxLinear":
        def keeping_integers(tensor: Tensor) -> Tensor:
            changed = fn(tensor)  # Module.type() casts integer buffers too
            return (
                changed
                if tensor.is_floating_point() or changed.dtype == tensor.dtype
                else tensor.to(changed.device)
            )

        self._shortcut = None  # it refers to the old tensors
        self._dtype = fn(self.header.new_empty(0, dtype=self._dtype)).dtype
        super()._apply(keeping_integers, recurse)
        return self

    @torch.inference_mode(False)
    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Validates the saved tensors, and only then adopts the saved layer's settings and rank."""
        tensors = {name.removeprefix(prefix): t for name, t in state_dict.items() if name.startswith(prefix)}
        if "header" not in tensors:
            if given := [name for name in self._state() if name in tensors]:
                raise ValueError(f"{prefix}{given[0]} cannot be loaded without {prefix}header")
        elif not tensors["header"].is_meta:
            try:
                scheme = self._checked_scheme(tensors["header"], tensors)
            except ValueError as error:
                raise ValueError(f"cannot load {prefix.rstrip('.') or 'the layer'}: {error}") from error
            same_layout = scheme.spec() == self._scheme.spec()
            self._hold(scheme, self._state() if same_layout else _zeros(scheme.header, self.header.device))
        super()._load_from_state_dict(state_dict, prefix, *rest)
