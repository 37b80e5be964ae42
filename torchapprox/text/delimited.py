"""The records of a CSV or TSV file: find its delimiter and its header, if it has one."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from torchapprox.text.cells import Row, split_rows
from torchapprox.text.columns import DEFAULT_COLUMN, SAMPLED_ROWS, Numeral, Record, Table, same_name
from torchapprox.text.lines import whole_lines

_SAMPLED_LINES = 256
_MOST_TITLE_ROWS = 10
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?|true|false", re.IGNORECASE)
_MISSING = ("", "-", "na", "n/a", "nan", "none", "null")
_NAME = re.compile(r"(\S{1,40}( \S{1,40}){0,3})?(?<![.!?])")
_LONE_NAME = re.compile(
    r"[a-z][a-z0-9_]*|(?i:sentence|content|body|review|comment|prompt|question|document)s?"
)


class _Layout(NamedTuple):
    delimiter: str
    line: int  # of the header, or else of the first row
    names: list[str]
    has_header: bool


def read_delimited(path: Path, column: str | None, encoding: str | None, tabs: bool) -> Table:
    """Without a header, the columns are named 1, 2, 3 and so on."""
    lines = whole_lines(path, encoding)
    head = list(islice(lines, _SAMPLED_LINES))
    delimiters, first_line = "\t,;|" if tabs else ",;\t|", 1
    if head and (announced := re.fullmatch(r'"?sep=([^"\n])"?\s*', head[0], re.IGNORECASE)):
        delimiters, first_line, head = announced[1], 2, head[1:]
    samples = {mark: list(islice(split_rows(head, mark, first_line), SAMPLED_ROWS)) for mark in delimiters}
    if not all(samples.values()):
        return Table([])
    layout = _by_name(samples, column or DEFAULT_COLUMN) or _by_shape(samples, column)
    skipped = layout.line - first_line
    rows = split_rows(chain(head[skipped:], lines), layout.delimiter, layout.line)
    remark = "" if layout.has_header else "no header"
    if samples[layout.delimiter][0].line < layout.line:
        remark = ", ".join(filter(None, [remark, f"the table starts on line {layout.line}"]))
    return Table(_records(rows, layout, path), remark)


def _by_name(samples: dict[str, list[Row]], name: str) -> _Layout | None:
    """The header is the first row that holds the column's name. Anything above it is a title."""
    found = [
        _Layout(delimiter, row.line, row.cells, has_header=True)
        for delimiter, rows in samples.items()
        for row in rows[: _MOST_TITLE_ROWS + 1]
        if any(same_name(cell, name) for cell in row.cells)
        and (row is rows[0] or not any(map(_is_number, row.cells)))
    ]
    return None if name.isdecimal() else min(found, key=lambda layout: layout.line, default=None)


def _by_shape(samples: dict[str, list[Row]], column: str | None) -> _Layout:
    """Guess the delimiter and the header from the rows' widths and contents."""
    # Prose is full of commas, so a delimiter counts only if most rows have the same number of it.
    shapes = {delimiter: _usual_width(rows) for delimiter, rows in samples.items()}
    delimiter = max(shapes, key=lambda mark: shapes[mark][1] if shapes[mark][0] > 1 else 0.5)
    width, rows = shapes[delimiter][0], samples[delimiter]
    # Skip title rows. A spreadsheet pads those with empty cells, so their width alone does not show them.
    starts = (at for at, row in enumerate(rows) if len(row.cells) >= width and "".join(row.cells[1:]).strip())
    start = next(starts, 0)
    first, *others = rows[start if width > 1 and start <= _MOST_TITLE_ROWS else 0 :]
    if _is_header(first.cells, others, by_position=column is not None and column.isdecimal()):
        return _Layout(delimiter, first.line, first.cells, has_header=True)
    # A short row may be data, so it is skipped as a title only above a header.
    return _Layout(delimiter, rows[0].line, [""] * width, has_header=False)


def _usual_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of cells, and the share of the rows that have it."""
    counts = Counter(len(row.cells) for row in rows)
    width = max(counts, key=lambda width: (counts[width], width))
    return width, counts[width] / len(rows)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def _is_header(cells: list[str], others: list[Row], by_position: bool) -> bool:
    names = [cell.strip() for cell in cells]
    numbered = names[not names[0] :]
    if numbered == [str(place) for place in range(len(numbered))]:  # pandas' names for unnamed columns
        return True
    if any(map(_is_number, names)):
        return False
    for place, name in enumerate(names):
        below = [cell for row in others for cell in row.cells[place : place + 1] if cell.strip()]
        if name.lower() not in _MISSING and below and all(map(_is_number, below)):
            return True
    # Every column is text. If in doubt it is data: an extra word does less harm than a lost row.
    if by_position:
        return False
    if len(names) == 1:
        return bool(_LONE_NAME.fullmatch(names[0])) and any(" " in row.cells[0] for row in others)
    return all(map(_NAME.fullmatch, names))


def _records(rows: Iterable[Row], layout: _Layout, path: Path) -> Iterator[Record]:
    names: list[str] = []
    for place, name in enumerate(layout.names, start=1):
        names.append(str(place) if not name.strip() else f"{name} ({place})" if name in names else name)
    for row in rows:
        # Files that were joined end to end repeat their header.
        if layout.has_header and row.cells == layout.names and (len(names) > 1 or row.line == layout.line):
            continue
        if row.misquoted and layout.delimiter != "\t" and len(row.cells) != len(names):
            raise ValueError(
                f"line {row.line} of {path} has a stray quotation mark: a quoted cell must end in one, "
                "and double those inside it"
            )
        if any(cell.strip() for cell in row.cells[len(names) :]):
            raise ValueError(
                f"line {row.line} of {path} has {len(row.cells)} cells, and the table {len(names)}: put "
                f"quotation marks around a cell that holds {layout.delimiter!r}, or save plain text as .txt"
            )
        cells = (Numeral(cell) if _is_number(cell) else cell for cell in row.cells)
        yield dict(zip(names, cells, strict=False))
