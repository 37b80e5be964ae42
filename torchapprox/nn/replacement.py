"""What the approximate modules share: a weight that is held as a header and integer buffers."""

import functools
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchapprox.compat.first_use import install_wrappers
from torchapprox.compat.torch_internals import make_wrapper_subclass
from torchapprox.nn.header import Header
from torchapprox.nn.lazy_weight import READ_ONLY, LazyWeight
from torchapprox.nn.loading import keep_tied
from torchapprox.nn.origin import give_weight, has_origin, origin_of, set_origin, tie, tied_weight
from torchapprox.nn.patches import kernel_of
from torchapprox.nn.schemes import Scheme, State, scheme_for
from torchapprox.ops.linear.convolution import as_kernel
from torchapprox.ops.runtime.precision import without_autocast


def _from_header(name: str, doc: str) -> Any:
    return property(lambda layer: getattr(layer._scheme.header, name), doc=doc)


def zeros(header: Header, device: torch.device | str | None) -> State:
    spec = scheme_for(header).spec()
    return {name: torch.zeros(shape, dtype=dtype, device=device) for name, (shape, dtype) in spec.items()}


def _dense(scheme: Scheme, state: State, dtype: torch.dtype) -> Tensor:
    with without_autocast(next(iter(state.values()))):
        matrix, taps = scheme.dense(state).to(dtype), scheme.header.kernel
        return (as_kernel(matrix, taps) if taps else matrix).contiguous()


class Replacement(nn.Module):
    """A module whose (out_features, in_features) weight is frozen, and held in approximate form."""

    header: Tensor
    bias: Any
    in_features: int
    out_features: int
    _scheme: Scheme
    _dtype: torch.dtype  # of the dense weight that this module stands for

    config = _from_header("config", "The layer's settings, with `k` resolved.")
    rank = _from_header("rank", "The number of components.")
    calibrated = _from_header("calibrated", "Whether the basis was fitted to input rows.")
    error = _from_header(
        "error", "The product's relative Frobenius error, measured when the layer was built."
    )
    error_source = _from_header(
        "error_source", 'What that was measured on: "held-out rows" or "gaussian rows".'
    )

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
        """Replaces the module's scheme and buffers."""
        for name in self._state():
            del self._buffers[name]
        self._buffers.pop("header", None)
        self._scheme = scheme
        for name, tensor in state.items():
            self.register_buffer(name, tensor)
        self.register_buffer("header", scheme.header.to_tensor().to(tensor.device))

    def _state(self) -> State:
        return {name: t for name, t in self._buffers.items() if name != "header" and t is not None}

    def _held(self) -> State:
        """All the buffers that stand for the weight."""
        return {**self._state(), "header": self.header}

    def _checked_scheme(self, header_tensor: Tensor, tensors: State) -> Scheme:
        """The scheme that a saved header describes. Raises ValueError if it or the tensors do not fit."""
        header = Header.from_tensor(header_tensor)
        found = header.in_features, header.out_features, header.bias
        if found != (expected := (self.in_features, self.out_features, self.bias is not None)):
            raise ValueError(
                f"the saved layer has (in_features, out_features, bias) = {found}, not {expected}"
            )
        if header.kernel != (kernel := kernel_of(self)):
            raise ValueError(f"the saved layer has the kernel size {header.kernel}, not {kernel}")
        scheme = scheme_for(header)
        if missing := [name for name in scheme.spec() if name not in tensors]:
            raise ValueError(f"the saved layer lacks {', '.join(missing)}")
        scheme.adopt({name: tensors[name] for name in scheme.spec()})
        return scheme

    def _saved_scheme(self, tensors: State, prefix: str) -> Scheme:
        """`_checked_scheme` for the tensors that a state dict holds under `prefix`."""
        try:
            return self._checked_scheme(tensors["header"], tensors)
        except ValueError as error:
            raise ValueError(f"cannot load {prefix.rstrip('.') or 'the layer'}: {error}") from error

    def check_state(self) -> None:
        """Validates buffers that a loader assigned directly, and starts using them. Raises ValueError."""
        if self.bias is not None and self.bias.shape != (self.out_features,):
            raise ValueError(f"bias must have shape ({self.out_features},), not {tuple(self.bias.shape)}")
        self._scheme = self._checked_scheme(self.header, self._state())

    def description(self) -> dict[str, Any]:
        """The layer's header: its shape, settings and measured error, as JSON-ready values."""
        return self._scheme.header.to_dict()

    def dense_weight(self) -> Tensor:
        """The (out_features, in_features) matrix that the layer stands for, rebuilt on each call."""
        return _dense(self._scheme, self._state(), self._dtype)

    @property
    def weight(self) -> Tensor:
        """A read-only weight. Reading its shape, dtype or device is free. Using its values rebuilds it."""
        if torch.compiler.is_compiling() or make_wrapper_subclass is None:
            return self.dense_weight()  # the compiler drops this when only the dtype is read
        # Holds the tensors, not the layer, which may be dense by the time the values are needed.
        build = functools.partial(_dense, self._scheme, self._state(), self._dtype)
        device = getattr(self.header, "device", torch.device("meta"))  # a table that is loading may have none
        return LazyWeight(build, self._scheme.header.weight_shape, self._dtype, device, self)

    @property
    def weight_bytes(self) -> int:
        """The size of the buffers that stand for the weight."""
        return sum(tensor.nbytes for tensor in self._held().values())

    def extra_repr(self) -> str:
        config, bits = self.config, f", bits={self.config.bits}" * (self.config.bits != 8)
        return (
            f"{super().extra_repr()}, method={config.method}, k={self.rank}, residue={config.residue}{bits}"
        )

    def reset_parameters(self) -> None:
        raise RuntimeError(READ_ONLY)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_shortcut"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        install_wrappers()
        super().__setstate__(state)
        if has_origin(self):
            set_origin(self, origin_of(self))

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif origin_of(self).embedding is None and not isinstance(self, nn.Embedding):
            raise RuntimeError(READ_ONLY)
        elif isinstance(value, LazyWeight) and value.layer is not None:
            tie(self, value.layer)
        elif not isinstance(value, nn.Parameter):
            raise TypeError(f"a weight must be an nn.Parameter, not a {type(value).__name__}")
        elif value is tied_weight(self):
            tie(self, origin_of(self).embedding)
        else:
            give_weight(self, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_integers(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            if tensor.is_floating_point():
                return changed
            # `Module.type` casts integer buffers too, and a change of memory format would reorder the codes.
            return changed.contiguous() if changed.dtype == tensor.dtype else tensor.to(changed.device)

        vars(self).pop("_shortcut", None)  # it refers to the old tensors
        self._dtype = fn(self.header.new_empty(0, dtype=self._dtype)).dtype
        super()._apply(keeping_integers, recurse)
        return self

    @torch.inference_mode(False)
    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Validates the saved tensors, and only then adopts the saved layer's settings and rank."""
        keep_tied(self, state_dict, prefix)
        if not isinstance(self, Replacement):  # it has become dense
            self._load_from_state_dict(state_dict, prefix, *rest)
            return
        tensors = {name.removeprefix(prefix): t for name, t in state_dict.items() if name.startswith(prefix)}
        if "header" not in tensors:
            if given := [name for name in self._state() if name in tensors]:
                raise ValueError(f"{prefix}{given[0]} cannot be loaded without {prefix}header")
        elif not tensors["header"].is_meta:
            scheme = self._saved_scheme(tensors, prefix)
            same_layout = scheme.spec() == self._scheme.spec()
            self._hold(scheme, self._state() if same_layout else zeros(scheme.header, self.header.device))
        super()._load_from_state_dict(state_dict, prefix, *rest)
