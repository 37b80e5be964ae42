"""Detects and undoes changes that a model makes to itself when it runs, as RWKV rescales its weights."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.compat.torch_internals import MODULE_TABLES, DispatchMode, storage_id, written_by
from torchapprox.compat.transformers_internals import rescale_rwkv


def _storage_of(tensor: Any) -> int | None:
    plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return storage_id(tensor) if plain else None


class SelfChanges(DispatchMode):
    """A snapshot of a model's attributes and tensors, which `undo` restores.

    Tensors are not copied in advance. Inside a `with` block, each is copied just before the first write to
    it.
    """

    supports_higher_order_operators = True

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        # A lazy module is meant to change on its first call.
        modules = [
            module
            for module in model.modules()
            if not any(map(nn.parameter.is_lazy, (*module.parameters(False), *module.buffers(False))))
        ]
        self._attributes = {module: dict(vars(module)) for module in modules}
        self._tables = [
            (vars(each)[name], vars(each)[name].copy()) for each in modules for name in MODULE_TABLES
        ]
        self._tensors: list[tuple[nn.Module, str, Tensor, Tensor]] = [
            (module, name, tensor, tensor.data)
            for module in modules
            for name, tensor in (*module._parameters.items(), *module._buffers.items())
            if tensor is not None and _storage_of(tensor) is not None
        ]
        self._unwritten = {_storage_of(data) for *_, data in self._tensors}
        self._copies: dict[int | None, tuple[Any, Any]] = {}

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for tensor in written_by(operator, args, kwargs):
            if (key := _storage_of(tensor)) in self._unwritten:
                self._unwritten.remove(key)
                storage = tensor.untyped_storage()
                self._copies[key] = storage, None if tensor.is_meta else storage.clone()
        return operator(*args, **kwargs)

    @property
    def saw_writes(self) -> bool:
        return bool(self._copies)

    def undo(self) -> set[nn.Module]:
        """Puts the state back. Returns the modules whose weight had changed."""
        changed = set()
        for module, name, tensor, data in self._tensors:
            moved = _storage_of(tensor) != _storage_of(data)
            replaced = module._parameters.get(name) is not tensor and not hook_of(module)
            if name == "weight" and (moved or replaced or _storage_of(data) in self._copies):
                changed.add(module)
            if moved:
                tensor.data = data
        for storage, values in self._copies.values():
            if values is not None:
                storage.copy_(values)
        for module, attributes in self._attributes.items():
            vars(module).clear()
            vars(module).update(attributes)
        for table, entries in self._tables:
            table.clear()
            table.update(entries)
        return changed


@contextmanager
def weights_as_stored(model: nn.Module) -> Iterator[None]:
    """Temporarily undoes the rescaling that an RWKV applies to its weights when it first runs."""

    def rescale(part: Any, training: bool) -> None:
        mode, part.training = part.training, training
        try:
            rescale_rwkv(part)
        finally:
            part.training = mode

    with ExitStack() as undo:
        for part in model.modules():
            if vars(part).get("layers_are_rescaled"):
                rescale(part, training=True)
                undo.callback(rescale, part, training=False)
        yield
