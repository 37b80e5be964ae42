"""A small cache for work on a matrix that a later product can use again."""

from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Memo:
    """Keeps only the latest value of each kind, so it does not grow with the number of products."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[object, Any]] = {}

    def keep(self, kind: str, key: object, make: Callable[[], Value]) -> Value:
        """The cached value of this kind if it was made for `key`, and otherwise a new one from `make()`."""
        entry = self._latest.get(kind)
        if entry is None or entry[0] != key:
            del entry
            self._latest.pop(kind, None)  # free the old value before the new one is allocated
            entry = self._latest[kind] = key, make()
        value: Value = entry[1]
        return value
