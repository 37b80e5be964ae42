"""A stand-in for `layer.weight`, for code that reads it without calling the layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

READ_ONLY = (
    "an ApproxLinear's weight is read-only, because the layer holds it in approximate form; "
    "change or merge into the original weight, and then approximate it"
)


class LazyWeight(Tensor):
    """Has the dense weight's shape, dtype and device, and builds its values only when they are used."""

    _is_hf_initialized = True  # transformers' initialisers leave flagged tensors alone
    _build: Callable[[], Tensor]

    @staticmethod
    def __new__(
        cls: Any,
        build: Callable[[], Tensor],
        shape: tuple[int, int],
        dtype: torch.dtype,
        device: torch.device,
    ) -> "LazyWeight":
        weight: LazyWeight = Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=device)
        weight._build = build
        return weight

    def __init__(self, *_: Any) -> None:
        pass

    @property
    def data(self) -> Tensor:
        return self

    @data.setter
    def data(self, value: Tensor) -> None:
        raise RuntimeError(READ_ONLY)

    def numpy(self, *, force: bool = False) -> Any:
        return self._build().numpy(force=force)

    def tolist(self) -> Any:
        return self._build().tolist()

    def __setitem__(self, index: Any, value: Any) -> None:
        raise RuntimeError(READ_ONLY)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"LazyWeight(shape={tuple(self.shape)}, dtype={self.dtype}, device={self.device})"

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        if operator is torch.ops.aten.detach.default:
            return cls(args[0]._build, args[0].shape, args[0].dtype, args[0].device)
        for index, formal in enumerate(operator._schema.arguments):
            actual = args[index] if index < len(args) else kwargs.get(formal.name)
            if isinstance(actual, cls) and formal.alias_info is not None and formal.alias_info.is_write:
                raise RuntimeError(READ_ONLY)
        args, kwargs = tree_map_only(cls, lambda weight: weight._build(), (args, kwargs))
        return operator(*args, **kwargs)

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
