"""Split the lines of a CSV or TSV file into cells.

A line with an unmatched quotation mark stays one row, where Python's reader would join the next lines to it.
"""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_LONGEST_CELL = 1 << 24


class Row(NamedTuple):
    line: int
    cells: list[str]
    misquoted: bool  # the line broke the rules of quoting, and was cut at every delimiter


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Every row that is not blank."""
    source, number = iter(lines), first_line
    returned: deque[str] = deque()

    def take(taken: list[str]) -> Iterator[str]:
        while (line := returned.popleft() if returned else next(source, None)) is not None:
            taken.append(line)
            yield line

    while True:
        taken: list[str] = []
        cells = _next_record(take(taken), delimiter)
        if not taken:
            return
        if cells is not None and _are_rows_of_their_own(taken, delimiter, len(cells)):
            cells = None
        if cells is None:
            returned.extendleft(reversed(taken[1:]))
            del taken[1:]
            cells = _next_record([re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', taken[0])], delimiter)
        row = Row(number, taken[0].rstrip("\n").split(delimiter) if cells is None else cells, cells is None)
        if "".join(row.cells).strip():
            yield row
        number += len(taken)


def _next_record(lines: Iterable[str], delimiter: str) -> list[str] | None:
    limit = csv.field_size_limit(_LONGEST_CELL)  # a setting of the whole process
    try:
        return next(
            csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True), []
        )
    except csv.Error:
        return None
    finally:
        csv.field_size_limit(limit)


def _are_rows_of_their_own(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether TSV lines that parsed as one quoted record are really separate rows.

    Most TSV files quote nothing, so two stray quotation marks can look like a cell of several lines.
    """
    filled = [line for line in lines if line.strip()]
    if delimiter != "\t" or len(filled) < 2:
        return False
    tabs = {line.count("\t") for line in filled}
    return len(tabs) == 1 and min(tabs) >= max(1, width - 1) and not filled[-1].startswith("\t")
