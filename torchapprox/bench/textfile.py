"""Decode a text file as people save it: any byte-order mark, any line ending, a named code page."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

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


def detect_encoding(path: Path, declared: str | None) -> str:
    """The encoding of the file's byte-order mark, else `declared`, else UTF-16 or UTF-8 by its bytes."""
    with _open(path) as file:
        return _encoding_of(file, path, declared)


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


def undecodable(path: Path, encoding: str, detail: str) -> ValueError:
    return ValueError(
        f"{path} is not valid {encoding.removesuffix('-sig').upper()} ({detail}): name its encoding with "
        "--encoding, such as cp1252 (Windows, Western) or cp1251 (Windows, Cyrillic)"
    )


def _open(path: Path) -> io.BufferedReader:
    if path.is_dir():
        raise ValueError(f"{path} is a folder, not a text file")
    if not path.exists():
        raise ValueError(f"there is no file {path}")
    return io.BufferedReader(io.FileIO(path), _SAMPLE_BYTES)


def _encoding_of(file: io.BufferedReader, path: Path, declared: str | None) -> str:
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
