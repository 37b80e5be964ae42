"""Detects changes to the tensors and settings that a struct for native code was built from."""

from operator import is_
from typing import Any

from torch import Tensor


class Unsupported(Exception):
    """Native code cannot do this. The message says why, and `remedy` what the user can do, if anything."""

    def __init__(self, reason: str, remedy: str | None = None) -> None:
        super().__init__(reason)
        self.remedy = remedy


def needs_gradient() -> Unsupported:
    return Unsupported("gradients are on", "call the model under torch.no_grad() if you need no gradient")


class Snapshot:
    """Records each dict entry and tensor that is read through it, and keeps those tensors alive.

    `holds` runs on every call of a model, so it uses `map`, whose loops run in C.
    """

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
        """`table.get(key)`, recorded."""
        entry = table.get(key)
        self._tables.append(table)
        self._keys.append(key)
        self._entries.append(entry)
        return entry

    def address(self, tensor: Tensor) -> int:
        """The tensor's address, recorded. An in-place edit is no change: native code reads the new values."""
        self._tensors.append(tensor)
        self._addresses.append(tensor.data_ptr())
        self._aliases.append(tensor.detach())
        if tensor.is_floating_point():
            self._floats.append(tensor)
            if tensor.dim() == 2:  # it could be transposed where it lies
                self._matrices.append((tensor, self._aliases[-1]))
        return self._addresses[-1]

    def holds(self) -> bool:
        """Whether every recorded entry and address is unchanged."""
        return (
            all(map(is_, map(dict.get, self._tables, self._keys), self._entries))
            and list(map(Tensor.data_ptr, self._tensors)) == self._addresses
            and (not self._matrices or all(now.is_set_to(then) for now, then in self._matrices))
        )

    def needs_gradient(self) -> bool:
        return any(tensor.requires_grad for tensor in self._floats)
