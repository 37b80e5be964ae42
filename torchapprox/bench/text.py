"""Where the scored text comes from, and how it becomes windows of tokens."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchapprox.bench import records
from torchapprox.bench.textfile import read_lines

MAX_CHARACTERS = 1 << 24  # tokenizers need about a hundred bytes of memory for each character
SHORTEST_TEXT = 16  # tokens

_ROW_SEPARATOR = "\n\n"
_JOINED = r'rows joined with "\n\n"'
_UNSETTLED_TOKENS = 64  # cutting a text short can change its last few tokens


@dataclass(frozen=True)
class Text:
    """A text that is read lazily, and once."""

    name: str
    reading: str  # how the source became one text, for the protocol
    pieces: Iterable[str]


def builtin_text() -> Text:
    """English prose that ships with Python."""
    from pydoc_data.topics import topics

    return Text("Python's pydoc_data.topics", _JOINED, _joined(topics[key] for key in sorted(topics)))


def file_text(path: Path, column: str | None = None, encoding: str | None = None) -> Text:
    """A text file as it stands, or the rows of a table file."""
    if records.table_format(path):
        return Text(str(path), _JOINED, _joined(records.file_rows(path, column, encoding)))
    if column is not None:
        raise ValueError(f"--column needs a .jsonl, .json, .csv, .tsv, .parquet or .arrow file, not {path}")
    return Text(str(path), "as it stands", read_lines(path, encoding))


def dataset_text(
    name: str,
    subset: str | None = None,
    split: str | None = None,
    column: str | None = None,
    encoding: str | None = None,
) -> Text:
    """The rows of a hub data set, a folder or a file. A plain text file's rows are its lines."""
    path = Path(name)
    if not path.is_file():
        if encoding is not None:
            raise ValueError(f"--encoding applies to a single file, and {name} is not one")
        rows, split = records.dataset_rows(name, subset, split, column)
        return Text(" ".join(filter(None, (name, subset, f"({split})"))), _JOINED, _joined(rows))
    if subset is not None or split not in (None, "train"):
        raise ValueError(f"{name} is a single file, which has no --subset or --split")
    if records.table_format(path) or column not in (None, "text"):
        return file_text(path, column, encoding)
    return Text(name, _JOINED, _joined_lines(read_lines(path, encoding)))


def _joined(rows: Iterable[str]) -> Iterator[str]:
    for index, row in enumerate(rows):
        yield _ROW_SEPARATOR + row if index else row


def _joined_lines(pieces: Iterable[str]) -> Iterator[str]:
    """Lines as WikiText's rows are on the hub: each keeps its newline, and a blank one is empty."""
    separator, starts_line = "", True
    for piece in pieces:
        yield (separator + (piece if piece.strip() else "")) if starts_line else piece
        separator, starts_line = _ROW_SEPARATOR, piece.endswith("\n")


def read_tokens(text: Text, tokenizer: Any, limit: int | None = None) -> torch.Tensor:
    """The first `limit` tokens of the whole text's encoding, reading only as far as they need."""
    pieces = iter(text.pieces)
    read: list[str] = []
    length = 0
    enough = MAX_CHARACTERS if limit is None else 5 * (limit + _UNSETTLED_TOKENS)
    while True:
        while length <= min(enough, MAX_CHARACTERS) and (piece := next(pieces, None)) is not None:
            read.append(piece)
            length += len(piece)
        if length > MAX_CHARACTERS:
            raise ValueError(
                f"{text.name} goes past the limit of {MAX_CHARACTERS:,} characters: "
                "take a smaller part of it with --windows"
            )
        ended, content = length <= enough, "".join(read)
        if ended and not content.strip():
            raise ValueError(f"{text.name} is empty")
        tokens = tokenizer(content, return_attention_mask=False, verbose=False)["input_ids"]
        if ended or limit is None or len(tokens) >= limit + _UNSETTLED_TOKENS:
            return torch.tensor(tokens[:limit], dtype=torch.long)
        enough = 2 * length


def read_windows(
    text: Text, tokenizer: Any, context: int, count: int | None = None, *, shrink: bool = False
) -> list[torch.Tensor]:
    """The first `count` disjoint windows of `context` tokens, or all of them. The last may be shorter.

    The text must fill one window. With `shrink`, one that does not becomes a single short window.
    """
    tokens = read_tokens(text, tokenizer, None if count is None else count * context)
    if len(tokens) < (min(context, SHORTEST_TEXT) if shrink else context):
        need = (
            f"at least {SHORTEST_TEXT} are needed" if shrink else f"one window (--context) takes {context:,}"
        )
        raise ValueError(
            f"{text.name} is too short: it has {len(tokens):,} token{'s' * (len(tokens) != 1)}, {need}"
        )
    return [window for window in tokens.split(context) if len(window) > 1]  # one token predicts nothing


def read_passages(
    text: Text, tokenizer: Any, context: int, count: int | None = None, *, shrink: bool = False
) -> list[torch.Tensor]:
    """`read_windows` for an encoder, which expects its special tokens around every window."""
    sample = tokenizer("a", return_special_tokens_mask=True)
    ids, special = torch.tensor(sample["input_ids"]), sample["special_tokens_mask"]
    opening, closing = ids[: special.index(0)], ids[len(ids) - special[::-1].index(0) :]
    added = len(opening) + len(closing)
    if context < added + 2:
        raise ValueError(f"a window of {context} is too short: it needs {added} special tokens and 2 of text")
    bare = partial(tokenizer, add_special_tokens=False)
    windows = read_windows(text, bare, context - added, count, shrink=shrink)
    return [torch.cat([opening, window, closing]) for window in windows]


def stack_windows(windows: list[torch.Tensor], batch: int) -> list[torch.Tensor]:
    """Batches of up to `batch` windows. A short last window goes alone, so nothing is ever padded."""
    full = [window for window in windows if len(window) == len(windows[0])]
    batches = [torch.stack(full[start : start + batch]) for start in range(0, len(full), batch)]
    return batches + [window[None] for window in windows[len(full) :]]
