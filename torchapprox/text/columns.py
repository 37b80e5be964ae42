"""Find the column of a table that holds the text. If that is unclear, the error asks for --column."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any, NamedTuple

from torchapprox.text.chats import Conversation, is_conversation

Record = Mapping[str, Any]

DEFAULT_COLUMN = "text"
SAMPLED_ROWS = 64

_CHAT_COLUMN = "messages"
_LONGEST_IDENTIFIER = 80
_MOST_LISTED = 20
_MISSING = re.compile(
    r"|-+|[?.]|#?n/?a|n\.a\.|<na>|\\n|nan|none|null|nil|missing|unknown|#[\w/]+[!?]", re.IGNORECASE
)


class Numeral(str):
    """A CSV or TSV cell that looks like a number. Its column is read as text only if the user names it."""


class Table(NamedTuple):
    records: Iterable[Record]
    remark: str = ""  # what the reader decided about the file's layout


class Column(NamedTuple):
    name: str
    holds_chats: bool
    cells: Iterator[
        tuple[int, str | Conversation | None]
    ]  # with their rows' numbers; None where a row has none


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the marks that people and programs write for no value."""
    return bool(_MISSING.fullmatch(cell.strip()))


def same_name(first: str, second: str) -> bool:
    return _folded(first) == _folded(second)


def _folded(name: str) -> str:
    return name.strip().casefold()


def listed(names: Iterable[str]) -> str:
    shown = [repr(name[:40]) for name in names]
    return ", ".join(shown[:_MOST_LISTED] + ["..."] * (len(shown) > _MOST_LISTED))


def read_column(records: Iterable[Record], wanted: str | None, source: str) -> Column:
    """The wanted column, or else "text", the conversations, or the only column that could be the text."""
    rest = _in_one_spelling(map(_flattened, records))
    sample = list(islice(rest, SAMPLED_ROWS))
    if not sample:
        raise ValueError(f"{source} is empty")
    columns: dict[str, list[Any]] = {}
    for record in sample:
        for key, value in record.items():
            columns.setdefault(key, []).extend([] if value in (None, "", []) else [value])
    name = _choose(columns, wanted, source)
    return Column(name, any(map(is_conversation, columns[name])), _cells(chain(sample, rest), name, source))


def _flattened(record: Record) -> Record:
    """The record with its nested fields at the top level, under dotted names such as `meta.body`."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": cell for inner, cell in _flattened(value).items()}
        else:
            flat[key] = value
    return flat


def _in_one_spelling(records: Iterable[Record]) -> Iterator[Record]:
    """Gives names that differ only in case or spaces their first spelling, unless one record fills both."""
    spellings: dict[str, str] = {}
    for record in records:
        renamed = dict(record)
        for key in record:
            first = spellings.setdefault(_folded(key), key)
            if first != key and renamed.get(first) is None:
                renamed[first] = renamed.pop(key)
        yield renamed


def _choose(columns: dict[str, list[Any]], wanted: str | None, source: str) -> str:
    name = wanted or DEFAULT_COLUMN
    if name in columns:
        return name
    matches = [key for key in columns if same_name(key, name)]
    if not matches and wanted is None:
        chats = [key for key, values in columns.items() if any(map(is_conversation, values))]
        matches = [_CHAT_COLUMN] if _CHAT_COLUMN in chats else chats or _only_prose(columns)
    if len(matches) != 1:
        raise ValueError(f"{source} has no column {name!r}: choose --column from {listed(columns)}")
    return matches[0]


def _only_prose(columns: dict[str, list[Any]]) -> list[str]:
    """The names of the candidate text columns: those that hold strings.

    A lone candidate is rejected if it looks like labels, or if another column has more text nested inside it.
    """
    strings = [key for key, values in columns.items() if _holds_strings(values)]
    strings = [key for key in strings if "." not in key] or strings
    if len(strings) != 1 or len(columns) == 1:
        return strings
    values = columns[strings[0]]
    elsewhere = max(_characters(others) for key, others in columns.items() if key != strings[0])
    return strings if any(map(is_prose, values)) and _characters(values) > elsewhere else []


def _holds_strings(values: list[Any]) -> bool:
    """Whether a column has strings, other than marks for missing values or a few remarks among numbers."""
    strings = sum(type(value) is str and not is_missing(value) for value in values)
    return strings > 0 and strings >= sum(isinstance(value, Numeral | int | float) for value in values)


def is_prose(value: object) -> bool:
    if not isinstance(value, str):
        return False
    return len(value.split()) > 1 or not value.isascii() or len(value) > _LONGEST_IDENTIFIER


def _characters(value: object) -> int:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list):
        return sum(map(_characters, value))
    return len(value) if type(value) is str else 0


def _cells(records: Iterable[Record], name: str, source: str) -> Iterator[tuple[int, Any]]:
    for number, record in enumerate(records, start=1):
        cell = record.get(name)
        if cell == []:
            cell = None
        if not (cell is None or isinstance(cell, str) or is_conversation(cell)):
            raise ValueError(
                f"column {name!r} of {source} holds {type(cell).__name__} in row {number}, "
                "not text or a conversation: see --column"
            )
        yield number, cell
