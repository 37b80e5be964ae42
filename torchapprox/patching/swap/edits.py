"""Edits to objects that are not ours: a table's entry until it is undone, and a library's method for good."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any


def assign(table: dict[str, Any], key: str, value: Any, undo: ExitStack) -> None:
    """`table[key] = value`, until `undo` is closed."""
    if key in table:
        undo.callback(table.__setitem__, key, table[key])
    else:
        undo.callback(table.pop, key, None)
    table[key] = value


def withhold(table: dict[str, Any], key: str, undo: ExitStack) -> None:
    """`table` has no `key`, until `undo` is closed."""
    if key in table:
        undo.callback(table.__setitem__, key, table.pop(key))


def around(owner: type, name: str) -> Callable[[Callable], Callable]:
    """Routes a method through the decorated function, which gets the stock method ahead of its arguments."""

    def install(ours: Callable) -> Callable:
        stock = getattr(owner, name)

        @functools.wraps(stock)
        def method(*args: Any, **kwargs: Any) -> Any:
            return ours(stock, *args, **kwargs)

        setattr(owner, name, method)
        return ours

    return install
