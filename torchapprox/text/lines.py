"""Read a text file's lines, whatever its byte-order mark, line endings or compression."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchapprox.text.errors import one_line

_SAMPLE_BYTES = 1 << 13
_LONGEST_PIECE = 1 << 16

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_UNDECODED = re.compile("[\udc80-\udcff]")  # where "surrogateescape" puts a byte that it cannot decode


def _open_zstandard(path: Path) -> Any:
    import pyarrow

    return pyarrow.input_stream(str(path), compression="zstd")


_DECOMPRESSORS: dict[str, Callable[[Path], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": _open_zstandard,
}


def content_suffix(path: Path) -> str:
    """The file's suffix in lower case, ignoring that of any compression: ".csv" for a.CSV.gz."""
    return (path.with_suffix("") if path.suffix.lower() in _DECOMPRESSORS else path).suffix.lower()


def read_lines(path: Path, declared: str | None = None) -> Iterator[str]:
    """The file's lines, lazily, each ending in a plain newline. A very long line comes in several pieces."""
    with _open(path) as raw:
        encoding = _encoding_of(raw, path, declared)
        with io.TextIOWrapper(raw, encoding, errors="surrogateescape") as file:
            number = 1
            try:
                while line := file.readline(_LONGEST_PIECE):
                    if bad := _UNDECODED.search(line):
                        raise undecodable(path, encoding, f"byte 0x{ord(bad[0]) & 0xFF:02x} on line {number}")
                    number += line.endswith("\n")
                    yield line
            except UnicodeError as error:
                raise undecodable(path, encoding, str(error)) from error


def whole_lines(path: Path, declared: str | None) -> Iterator[str]:
    """`read_lines` with every line in one piece."""
    pieces = []
    for piece in read_lines(path, declared):
        pieces.append(piece)
        if piece.endswith("\n"):
            yield "".join(pieces)
            pieces.clear()
    if pieces:
        yield "".join(pieces)


def undecodable(path: Path, encoding: str, detail: str) -> ValueError:
    return ValueError(
        f"{path} is not valid {encoding.removesuffix('-sig').upper()} ({detail}): name its encoding with "
        "--encoding, such as cp1252 (Windows, Western) or cp1251 (Windows, Cyrillic)"
    )


@contextmanager
def _open(path: Path) -> Iterator[io.BufferedReader]:
    if path.is_dir():
        raise ValueError(f"{path} is a folder, not a text file")
    if not path.exists():
        raise ValueError(f"there is no file {path}")
    try:
        with io.BufferedReader(
            _DECOMPRESSORS.get(path.suffix.lower(), io.FileIO)(path), _SAMPLE_BYTES
        ) as file:
            yield file
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"cannot read {path}: {one_line(error)}") from error


def _encoding_of(file: io.BufferedReader, path: Path, declared: str | None) -> str:
    """The encoding of the file's byte-order mark, else `declared`, else UTF-16 or UTF-8 by its bytes."""
    sample = file.peek(_SAMPLE_BYTES)  # consumes nothing, so a pipe works too
    marked = next((name for mark, name in _MARKS if sample.startswith(mark)), None)
    encoding = marked or declared or _unmarked_encoding(sample)
    try:
        text = sample.decode(encoding, errors="replace")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    if "\0" in text or len(_CONTROL.findall(text)) > max(1, len(text) // 50):
        raise ValueError(f"{path} is binary, not text")
    return codecs.lookup(encoding).name


def _unmarked_encoding(sample: bytes) -> str:
    """In UTF-16, spaces and Latin letters put zeros in every other byte. UTF-8 text has no zeros at all."""
    for name, high, low in (
        ("utf-16-le", sample[1::2], sample[::2]),
        ("utf-16-be", sample[::2], sample[1::2]),
    ):
        if high.count(0) > 10 * low.count(0) + len(high) // 20:
            return name
    return "utf-8"
