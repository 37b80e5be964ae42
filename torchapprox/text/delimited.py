"""The records of a CSV or TSV file: find its delimiter and its header, if it has one."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from torchapprox.text.cells import Row, split_rows
from torchapprox.text.columns import (
    DEFAULT_COLUMN,
    SAMPLED_ROWS,
    Numeral,
    Record,
    Table,
    is_missing,
    is_prose,
    same_name,
)
from torchapprox.text.lines import whole_lines

_SAMPLED_LINES = 256
_MOST_TITLE_ROWS = 10
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?|true|false", re.IGNORECASE)
_NAME = re.compile(r"(\S{1,40}( \S{1,40}){0,3})?(?<![.!?])")
_LONE_NAME = re.compile(
    r"[a-z][a-z0-9_]*|(?i:sentence|content|body|review|comment|prompt|question|document)s?"
)
_UNIT = re.compile(
    r"\[[^\[\]]{0,20}\]|\([^()]{0,20}\)|<\w{1,20}>|[%#$€£¥]|°[CF]|[kmcµn]?[gmslwv](/[a-z]{1,3})?|[kmg]?(hz|b|wh)"
    r"|h|min|sec|(second|minute|hour|day|year|word|token|char|character|byte|point|star|count|unit)s?|usd|eur"
    r"|(free )?text|str(ing)?|(int|float)\d*|integer|double|number|numeric|bool(ean)?|date|category",
    re.IGNORECASE,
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
    layout = _by_name(samples, column) or _by_shape(samples, column)
    skipped = layout.line - first_line
    rows = split_rows(chain(head[skipped:], lines), layout.delimiter, layout.line)
    remark = "" if layout.has_header else "no header"
    if samples[layout.delimiter][0].line < layout.line:
        remark = ", ".join(filter(None, [remark, f"the table starts on line {layout.line}"]))
    units = _units_row([row for row in samples[layout.delimiter] if row.line > layout.line], layout)
    if units:
        rows = (row for row in rows if row.cells != units.cells)  # joined files repeat it
        remark = ", ".join(filter(None, [remark, f"line {units.line} is a second header row"]))
    return Table(_records(rows, layout, path), remark)


def _units_row(rows: list[Row], layout: _Layout) -> Row | None:
    """The row under the header, if it gives the columns' units or types. If in doubt it is data."""
    if not layout.has_header or len(rows) < 2 or len(layout.names) < 2:
        return None
    first = rows[0]
    others = [row for row in rows if row.cells not in (first.cells, layout.names)]
    cells = dict(enumerate(map(str.strip, first.cells)))
    above_numbers = [cell for at, cell in cells.items() if cell and _is_number_column(others, at)]
    elsewhere = [cell for at, cell in cells.items() if not _is_number_column(others, at)]
    if any(map(_is_number, cells.values())) or not others:
        return None
    if any(_UNIT.fullmatch(cell) for cell in above_numbers):
        is_header = all(
            _UNIT.fullmatch(cell) or (len(cell.split()) < 2 and cell.isascii()) for cell in elsewhere
        )
    elif above_numbers:
        is_header = all(_UNIT.fullmatch(cell) or is_missing(cell) for cell in elsewhere)
    else:
        is_header = len(cells) > 1 and all(map(_UNIT.fullmatch, cells.values()))
    return first if is_header else None


def _by_name(samples: dict[str, list[Row]], column: str | None) -> _Layout | None:
    """The header is the first row that holds the column's name and is not data. Above it is a title."""
    name = column or DEFAULT_COLUMN
    found = [
        _Layout(delimiter, row.line, row.cells, has_header=True)
        for delimiter, rows in samples.items()
        for at, row in enumerate(rows[: _MOST_TITLE_ROWS + 1])
        if any(same_name(cell, name) for cell in row.cells)
        and not _is_cut_from_prose(samples, delimiter, at)
        and not _is_data(rows, at, name, is_named=column is not None)
    ]
    return None if name.isdecimal() else min(found, key=lambda layout: layout.line, default=None)


def _is_cut_from_prose(samples: dict[str, list[Row]], delimiter: str, at: int) -> bool:
    """Whether the row's cells come from punctuation in a text, as in "images, text, and sound"."""
    rows = samples[delimiter][at:]
    if len(rows[0].cells) == 1 or all(len(row.cells) == len(rows[0].cells) for row in rows):
        return False
    shapes = [_usual_width(others) for mark, others in samples.items() if mark != delimiter]
    is_rare = 2 * sum(len(row.cells) > 1 for row in rows[1:]) < len(rows[1:])
    return (is_rare and at > 0) or any(width > 1 and share == 1 for width, share in shapes)


def _is_data(rows: list[Row], at: int, name: str, is_named: bool) -> bool:
    """Whether a row that holds the column's name has it as a value, as a column of types may."""
    row, others = rows[at], [each for each in rows[at + 1 :] if each.cells != rows[at].cells]
    if at and any(map(_is_number, row.cells)):
        return True
    if _names_numbers(row.cells, others):
        return False
    place = next(place for place, cell in enumerate(row.cells) if same_name(cell, name))
    below = _below(others, place)
    is_out_of_place = any(same_name(cell, name) for cell in below) or any(
        _is_number(cell) or (is_prose(cell) and _is_prose_column(others, other))
        for other, cell in enumerate(row.cells)
    )
    has_prose = any(_is_prose_column(others, other) for other in range(len(row.cells)))
    if is_out_of_place and has_prose and not any(map(is_prose, below)) and not (is_named and not at):
        return True
    # Otherwise it could be either. If the user did not name it, a full row just above decides.
    if is_named or not at:
        return False
    above = rows[at - 1]
    is_set_apart = bool(others) and _has_gap(above, row) and not _has_gap(row, rows[at + 1])
    is_full = len(above.cells) == len(row.cells) and sum(bool(cell.strip()) for cell in above.cells) > 1
    return is_full and not is_set_apart


def _has_gap(row: Row, following: Row) -> bool:
    return following.line > row.line + 1 + "".join(row.cells).count("\n")


def _below(rows: list[Row], place: int) -> list[str]:
    """The values in a column."""
    return [cell for row in rows for cell in row.cells[place : place + 1] if not is_missing(cell)]


def _is_prose_column(rows: list[Row], place: int) -> bool:
    return any(map(is_prose, _below(rows, place)))


def _is_number_column(rows: list[Row], place: int) -> bool:
    below = _below(rows, place)
    return bool(below) and all(map(_is_number, below))


def _names_numbers(cells: list[str], others: list[Row]) -> bool:
    """Whether a word stands above a column of numbers, which only a header does."""
    return any(
        not is_missing(cell) and not _is_number(cell) and _is_number_column(others, place)
        for place, cell in enumerate(cells)
    )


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
    if _groups_columns(first, others):
        first, *others = others
    if _is_header(first.cells, others, by_position=column is not None and column.isdecimal()):
        return _Layout(delimiter, first.line, first.cells, has_header=True)
    # A short row may be data, so it is skipped as a title only above a header.
    return _Layout(delimiter, rows[0].line, [""] * width, has_header=False)


def _groups_columns(row: Row, others: list[Row]) -> bool:
    """Whether the row has the gaps that merged cells leave, and the columns' own names stand below it."""
    names = [cell.strip() for cell in others[0].cells] if others else []
    if all(map(str.strip, row.cells)) or any(map(_is_number, [*row.cells, *names])):
        return False
    are_names = all(_NAME.fullmatch(name) and not is_missing(name) for name in names)
    return are_names and not all(map(_UNIT.fullmatch, names)) and _names_numbers(names, others[1:])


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
    if _names_numbers(names, others):
        return True
    if any(name and is_missing(name) and _is_number_column(others, at) for at, name in enumerate(names)):
        return False
    # Every column is text. If in doubt it is data: an extra word does less harm than a lost row.
    unlike = [row for row in others if row.cells != cells]
    if by_position or any(cell in _below(unlike, place) for place, cell in enumerate(cells)):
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
