"""Changes to a dict that are undone when an `ExitStack` closes."""

from contextlib import ExitStack
from typing import Any


def assign(table: dict[Any, Any], key: Any, value: Any, undo: ExitStack) -> None:
    """`table[key] = value`, until `undo` is closed."""
    if key in table:
        undo.callback(table.__setitem__, key, table[key])
    else:
        undo.callback(table.pop, key, None)
    table[key] = value


def withhold(table: dict[Any, Any], key: Any, undo: ExitStack) -> None:
    """`table` has no `key`, until `undo` is closed."""
    if key in table:
        undo.callback(table.__setitem__, key, table.pop(key))
