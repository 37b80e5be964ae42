"""The records of a JSON or JSON Lines file. The content decides which it is, not the suffix."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from torchapprox.text.chats import is_conversation
from torchapprox.text.columns import DEFAULT_COLUMN, Record, Table, listed, same_name
from torchapprox.text.lines import whole_lines

_DECODER = json.JSONDecoder(strict=False)  # lets a string hold a raw tab
_NOT_SPACE = re.compile(r"\S")


def read_json(path: Path, column: str | None, encoding: str | None) -> Table:
    values = _values(path, encoding)
    first = list(islice(values, 2))
    if len(first) == 1 and isinstance(first[0], dict):
        return _document(first[0], column, path)
    return Table(_records(chain(first, values), path))


def _values(path: Path, encoding: str | None) -> Iterator[Any]:
    """The file's top-level JSON values.

    They are read a line at a time. From the first line that is not a whole value, the rest is read at once.
    """
    lines = whole_lines(path, encoding)
    for number, line in enumerate(lines):
        try:
            values = list(_decoded(line))
        except (ValueError, RecursionError):
            try:
                values = list(_decoded(line + "".join(lines)))
            except json.JSONDecodeError as error:
                place = f"line {number + error.lineno}, column {error.colno}"
                raise ValueError(f"cannot read {path} as JSON ({place}): {error.msg}") from error
            except RecursionError:
                raise ValueError(f"cannot read {path} as JSON: it is nested too deeply") from None
        yield from values


def _decoded(text: str) -> Iterator[Any]:
    end = 0
    while start := _NOT_SPACE.search(text, end):
        value, end = _DECODER.raw_decode(text, start.start())
        yield value


def _records(values: Iterable[Any], path: Path) -> Iterator[Record]:
    for value in values:
        if isinstance(value, dict):
            yield value
        elif is_conversation(value):
            yield {"messages": value}
        elif isinstance(value, list):
            yield from _records(value, path)
        elif isinstance(value, str):
            yield {DEFAULT_COLUMN: value}
        elif value is None:
            yield {}
        else:
            raise ValueError(f"{path} holds the bare value {value!r} where a record or a string should be")


def _document(fields: dict[str, Any], column: str | None, path: Path) -> Table:
    """The records of a file that is one object: a table stored by columns, a wrapper, or a single record."""
    if (rows := _transposed(fields)) is not None:
        return Table(rows)
    own = [value for key, value in fields.items() if same_name(key, column or DEFAULT_COLUMN)]
    if any(isinstance(value, str) for value in own) or any(map(is_conversation, own or fields.values())):
        return Table([fields])
    lists = dict(_lists(fields))
    for key, items in lists.items():
        if column is not None and (column == key or column.startswith(f"{key}.")):
            return Table({key: item} for item in items)
    tables = [key for key, items in lists.items() if isinstance(items[0], dict)]
    if len(tables) > 1:
        names = (f"{key}.{name}" for key in tables for name in lists[key][0])
        raise ValueError(f"{path} has several lists of records: choose --column from {listed(names)}")
    if tables:
        return Table(_records(lists[tables[0]], path), f"the records under {tables[0]!r}")
    if own and isinstance(own[0], list):
        return Table({column or DEFAULT_COLUMN: item} for item in own[0])
    return Table([fields])


def _lists(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from _lists(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value:
            yield prefix + key, value


def _transposed(fields: dict[str, Any]) -> Iterator[Record] | None:
    """The rows of a table in one of the layouts of pandas or `Dataset.to_dict`, or None if it is not one."""
    names, rows = fields.get("columns"), fields.get("data")
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        return (dict(zip(map(str, names), row, strict=False)) for row in rows)
    if fields and all(key.isdecimal() and isinstance(row, dict) for key, row in fields.items()):
        return iter(fields.values())
    columns = [
        list(cells.values()) if isinstance(cells, dict) and all(map(str.isdecimal, cells)) else cells
        for cells in fields.values()
    ]
    plain = all(isinstance(cells, list) and cells and not isinstance(cells[0], dict) for cells in columns)
    if plain and len({len(cells) for cells in columns}) == 1:
        return (dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True))
    return None
