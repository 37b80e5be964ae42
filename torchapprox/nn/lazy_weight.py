"""A stand-in for `layer.weight`, for code that reads it without calling the layer."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.compat.torch_internals import make_wrapper_subclass, written_by
from torchapprox.compat.transformers_internals import mark_initialized
from torchapprox.nn.origin import TO_TRAIN, TRAINING_WARNING, freeze, make_dense

READ_ONLY = (
    "an ApproxLinear's weight is read-only, because it is held in approximate form; "
    "change or merge into the original weight and then approximate it, or call torchapprox.unpatch first "
    "(under `torchapprox run --patch`, give new weights to load_state_dict, or leave out --patch)"
)
EDITED = "made dense again, to be edited"


@mark_initialized
class LazyWeight(Tensor):
    """A tensor with the dense weight's shape, dtype and device, whose values are computed only when used.

    Its views are lazy too, so no write goes to a temporary copy. A write to a table makes it dense, and one
    to a linear layer raises.
    """

    _build: Callable[[], Tensor]
    layer: Any  # the layer that this is the weight of, or None for a view
    _whole: "LazyWeight | None" = None  # of a view: the weight

    @staticmethod
    def __new__(
        cls: Any,
        build: Callable[[], Tensor],
        shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        layer: Any = None,
        strides: tuple[int, ...] | None = None,
    ) -> "LazyWeight":
        weight: LazyWeight = make_wrapper_subclass(cls, shape, strides, dtype=dtype, device=device)
        weight._build, weight.layer = build, layer
        return weight

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    @property
    def data(self) -> Tensor:
        return self

    @data.setter
    def data(self, value: Tensor) -> None:
        if self.layer is None:
            raise RuntimeError(READ_ONLY)
        values = _built(value)
        self._make_writable()
        self.layer.weight.data = values

    def _make_writable(self) -> None:
        """Makes the table dense, and this stand-in and its views a window on the dense weight."""
        root = self._root()
        if not isinstance(root.layer, nn.Embedding):
            raise RuntimeError(READ_ONLY)
        make_dense(root.layer, EDITED)
        root._build = root.layer.weight.detach

    def _root(self) -> "LazyWeight":
        return self if self._whole is None else self._whole

    @property
    def requires_grad(self) -> bool:
        return super().requires_grad

    @requires_grad.setter
    def requires_grad(self, wanted: bool) -> None:
        self._set_trainable(wanted)

    def requires_grad_(self, requires_grad: bool = True) -> Tensor:  # type: ignore[override]
        """Asking for a gradient makes the layer dense, and returns its new weight parameter."""
        return self._set_trainable(requires_grad)

    def _set_trainable(self, wanted: bool) -> Tensor:
        if self.layer is None:
            return super().requires_grad_(wanted)
        if isinstance(self.layer.weight, LazyWeight):
            if not wanted:
                freeze(self.layer)
                return self
            warnings.warn(TRAINING_WARNING, stacklevel=3)
            make_dense(self.layer, TO_TRAIN)
        return self.layer.weight.requires_grad_(wanted)

    def numpy(self, *, force: bool = False) -> Any:
        values = self._build().numpy(force=force)
        values.flags.writeable = False
        return values

    def tolist(self) -> Any:
        return self._build().tolist()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._build().clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self._build().clone()

    def __setitem__(self, index: Any, value: Any) -> None:
        self._make_writable()
        self._build()[index] = _built(value)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"LazyWeight(shape={tuple(self.shape)}, dtype={self.dtype}, device={self.device})"

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        for tensor in written_by(operator, args, kwargs):
            if isinstance(tensor, cls):
                tensor._make_writable()
        # In inference mode torch does not decompose operators that may copy, such as `to` and `reshape`.
        if operator.is_view and (parts := operator.decompose(*args, **kwargs)) is not NotImplemented:
            return parts
        if operator.is_view and isinstance(args[0], cls):
            return args[0]._viewed(lambda values: operator(values, *args[1:], **kwargs))
        return operator(*_built(args), **{name: _built(value) for name, value in kwargs.items()})

    def _viewed(self, view: Callable[[Tensor], Any]) -> Any:
        """Applies `view` lazily. It may return one tensor or, as `split` does, a list of them."""

        def lazy(like: Tensor, build: Callable[[], Tensor]) -> LazyWeight:
            part = LazyWeight(build, like.shape, like.dtype, self.device, strides=like.stride())
            part._whole = self._root()
            return part

        shaped = view(torch.empty_strided(self.shape, self.stride(), dtype=self.dtype, device="meta"))
        if isinstance(shaped, Tensor):
            return lazy(shaped, lambda: view(self._build()))
        # Cached, so a loop over rows rebuilds once. The key changes when a write makes the table dense.
        whole, root = functools.cache(lambda key: view(self._build())), self._root()
        return [lazy(like, lambda at=at: whole(root._build)[at]) for at, like in enumerate(shaped)]  # type: ignore[misc]


def _built(argument: Any) -> Any:
    """An operator's argument, with a dense tensor in place of each `LazyWeight`."""
    if isinstance(argument, list | tuple):
        return [_built(each) for each in argument]
    return argument._build() if isinstance(argument, LazyWeight) else argument
