"""Read a file, a folder or a data set as one text, with a description of how it was read."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

from torchapprox.text import chats, datasets_library
from torchapprox.text.columns import DEFAULT_COLUMN, Table, read_column
from torchapprox.text.delimited import read_delimited
from torchapprox.text.json_files import read_json
from torchapprox.text.lines import content_suffix, read_lines

_DELIMITED, _JSON, _COLUMNAR = (".csv", ".tsv"), (".json", ".jsonl", ".ndjson"), (".parquet", ".arrow")
_TABLES = (*_DELIMITED, *_JSON, *_COLUMNAR)

_ROW_SEPARATOR = "\n\n"
_JOINED = r'rows joined with "\n\n"'
_HALF_A_CHARACTER = re.compile("[\ud800-\udfff]")  # a lone surrogate: JSON allows it, tokenizers do not


@dataclass
class Skipped:
    """Counts the records that had no text, of those read so far."""

    count: int = 0
    first: int = 0
    read: int = 0

    def __str__(self) -> str:
        share = f"{self.count:,} of {self.read:,}"
        return f"skipped {share} records that have no text (the first is row {self.first:,})"


@dataclass(frozen=True)
class Text:
    """A text in pieces, which are read lazily and can be iterated only once."""

    name: str
    method: str  # how the source became one text, in words for the user
    pieces: Iterable[str]
    column: str | None = None
    has_special_tokens: bool = False  # true after a chat template, so the tokenizer must add none
    skipped: Skipped = field(default_factory=Skipped)

    @property
    def reading(self) -> str:
        """The method, and what was skipped in the pieces that have been read."""
        return f"{self.method}; {self.skipped}" if self.skipped.count else self.method


def builtin_text() -> Text:
    """English prose that ships with Python."""
    from pydoc_data.topics import topics

    return Text("Python's pydoc_data.topics", _JOINED, _joined(topics[key] for key in sorted(topics)))


def file_text(
    path: Path, column: str | None = None, encoding: str | None = None, tokenizer: Any = None
) -> Text:
    """A text file as it stands, or the rows of a table file. Chats use `tokenizer`'s chat template."""
    if content_suffix(path) in _TABLES:
        return _table_text(str(path), _file_table(path, column, encoding), column, tokenizer)
    if column is not None:
        raise ValueError(f"--column needs a .jsonl, .json, .csv, .tsv, .parquet or .arrow file, not {path}")
    return Text(str(path), "as it stands", read_lines(path, encoding))


def dataset_text(
    name: str,
    subset: str | None = None,
    split: str | None = None,
    column: str | None = None,
    encoding: str | None = None,
    tokenizer: Any = None,
) -> Text:
    """The rows of a hub data set, a folder or a file. A plain text file's rows are its lines."""
    path = Path(name)
    if not path.is_file():
        if encoding is not None:
            raise ValueError(f"--encoding applies to a single file, and {name} is not one")
        table, split = _dataset_table(name, subset, split, column)
        return _table_text(" ".join(filter(None, (name, subset, f"({split})"))), table, column, tokenizer)
    if subset is not None or split not in (None, "train"):
        raise ValueError(f"{name} is a single file, which has no --subset or --split")
    if content_suffix(path) in _TABLES or column not in (None, DEFAULT_COLUMN):
        return file_text(path, column, encoding, tokenizer)
    return Text(name, _JOINED, _joined_lines(read_lines(path, encoding)))


def dataset_or_builtin_text(name: str | None, tokenizer: Any = None) -> Text:
    return dataset_text(name, tokenizer=tokenizer) if name else builtin_text()


def _file_table(path: Path, column: str | None, encoding: str | None) -> Table:
    suffix = content_suffix(path)
    if suffix in _DELIMITED:
        return read_delimited(path, column, encoding, tabs=suffix == ".tsv")
    if suffix in _JSON:
        return read_json(path, column, encoding)
    if not path.exists():
        raise ValueError(f"there is no file {path}")
    return Table(datasets_library.file_records(suffix[1:], path) if path.stat().st_size else [])


def _dataset_table(name: str, subset: str | None, split: str | None, column: str | None) -> tuple[Table, str]:
    path = Path(name)
    names_a_file = content_suffix(path) in (*_TABLES, ".txt", ".raw")
    if not path.exists() and (names_a_file or name.startswith((".", "/", "~"))):
        raise ValueError(f"there is no file or folder {name}")
    if path.is_dir() and (found := datasets_library.split_files(path, subset, split)):
        # Use our own readers, so that a file gives the same text in a folder as on its own.
        files = [file for file in found[0] if content_suffix(file) in _TABLES]
        if files and len({content_suffix(file) for file in found[0]}) == 1:
            first = _file_table(files[0], column, None)
            others = (record for file in files[1:] for record in _file_table(file, column, None).records)
            return Table(chain(first.records, others), first.remark), found[1]
    records, split = datasets_library.split_records(name, subset, split)
    return Table(records), split


def _table_text(name: str, table: Table, wanted: str | None, tokenizer: Any) -> Text:
    column = read_column(table.records, wanted, name)
    templated = column.holds_chats and chats.has_template(tokenizer)
    joining = _JOINED
    if templated:
        joining = "conversations through the model's chat template"
    elif column.holds_chats:
        joining = f'conversations as "role: content" lines (there is no chat template), {_JOINED}'
    skipped = Skipped()

    def rows() -> Iterator[str]:
        for number, cell in column.cells:
            skipped.read = number
            if cell is None:
                skipped.count, skipped.first = skipped.count + 1, skipped.first or number
            elif isinstance(cell, str):
                yield _cleaned(cell)
            else:
                yield _cleaned(chats.render(cell, tokenizer, f"row {number} of {name}"))

    method = ", ".join(filter(None, [table.remark, f"column {column.name!r}", joining]))
    return Text(name, method, rows() if templated else _joined(rows()), column.name, templated, skipped)


def _cleaned(row: str) -> str:
    return _HALF_A_CHARACTER.sub("\ufffd", row.replace("\r\n", "\n").replace("\r", "\n"))


def _joined(rows: Iterable[str]) -> Iterator[str]:
    for index, row in enumerate(rows):
        yield _ROW_SEPARATOR + row if index else row


def _joined_lines(pieces: Iterable[str]) -> Iterator[str]:
    """Join lines as the hub's WikiText has its rows: each keeps its newline, and a blank one is empty."""
    separator, starts_line = "", True
    for piece in pieces:
        yield (separator + (piece if piece.strip() else "")) if starts_line else piece
        separator, starts_line = _ROW_SEPARATOR, piece.endswith("\n")
