"""Tells in microseconds whether a description for native code still matches what it was read from."""

from operator import is_
from typing import Any

from torch import Tensor


class Unsupported(Exception):
    """Native code cannot do this. The message says why."""


class Snapshot:
    """Remembers what is read through it. Each check is one loop in C."""

    def __init__(self) -> None:
        self._tables: list[dict[str, Any]] = []
        self._keys: list[str] = []
        self._entries: list[Any] = []
        self._tensors: list[Tensor] = []
        self._addresses: list[int] = []
        # These keep the memory from being handed to a tensor of another shape or dtype.
        self._aliases: list[Tensor] = []
        self._matrices: list[tuple[Tensor, Tensor]] = []
        self._floats: list[Tensor] = []

    def get(self, table: dict[str, Any], key: str) -> Any:
        """The entry, or None."""
        entry = table.get(key)
        self._tables.append(table)
        self._keys.append(key)
        self._entries.append(entry)
        return entry

    def address(self, tensor: Tensor) -> int:
        """Where the values lie. An edit in place needs no notice, since they are read on every call."""
        self._tensors.append(tensor)
        self._addresses.append(tensor.data_ptr())
        self._aliases.append(tensor.detach())
        if tensor.is_floating_point():
            self._floats.append(tensor)
            if tensor.dim() == 2:  # it could be transposed where it lies
                self._matrices.append((tensor, self._aliases[-1]))
        return self._addresses[-1]

    def holds(self) -> bool:
        return (
            all(map(is_, map(dict.get, self._tables, self._keys), self._entries))
            and list(map(Tensor.data_ptr, self._tensors)) == self._addresses
            and (not self._matrices or all(now.is_set_to(then) for now, then in self._matrices))
        )

    def needs_gradient(self) -> bool:
        return any(tensor.requires_grad for tensor in self._floats)
