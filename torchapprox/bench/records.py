"""One text column of a data set or a table file, streamed through `datasets`."""

import glob
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from torchapprox.bench.tables import one_line
from torchapprox.bench.textfile import detect_encoding, read_lines, undecodable

Record = Mapping[str, Any]

_BUILDERS = {
    ".csv": "csv",
    ".tsv": "csv",
    ".json": "json",
    ".jsonl": "json",
    ".ndjson": "json",
    ".parquet": "parquet",
    ".arrow": "arrow",
}
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst")
_PREFERRED_SPLITS = ("test", "validation", "train")
_JSON_LINES_AT_ONCE = 4096


def table_format(path: Path) -> str | None:
    """The `datasets` builder that reads this file, or None for plain text."""
    name = path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path
    return _BUILDERS.get(name.suffix.lower())


def file_rows(path: Path, column: str | None, encoding: str | None) -> Iterator[str]:
    """The text of each row of a JSON Lines, CSV, Parquet or Arrow file."""
    if not path.exists():
        raise ValueError(f"there is no file {path}")
    if path.stat().st_size:
        yield from _column(_file_records(path, encoding), column, str(path))


def dataset_rows(
    name: str, subset: str | None, split: str | None, column: str | None
) -> tuple[Iterator[str], str]:
    """The text of each row of a hub data set or a folder, and the split that it comes from."""
    import datasets

    folder = Path(name)
    names_a_file = table_format(folder) or folder.suffix in (".txt", ".raw")
    if not folder.exists() and (names_a_file or name.startswith((".", "/", "~"))):
        raise ValueError(f"there is no file or folder {name}")
    with _reading(name):
        if (folder / "dataset_dict.json").exists() or (folder / "state.json").exists():
            loaded = datasets.load_from_disk(name)
        else:
            loaded = datasets.load_dataset(name, subset, streaming=True)
    splits = loaded if isinstance(loaded, dict) else {str(loaded.split or "train"): loaded}
    split = split or next(choice for choice in (*_PREFERRED_SPLITS, *splits) if choice in splits)
    if split not in splits:
        raise ValueError(f"{name} has no split {split!r}: choose --split from {', '.join(splits)}")
    return _column(_guarded(splits[split], name), column, name), split


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Give the errors of pandas, Arrow and the hub one type, and the file's name."""
    import datasets  # slow to import, and plain text does not need it

    # Otherwise it reports every load, a local file's too, to a download counter on the network.
    counting, datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = datasets.config.HF_UPDATE_DOWNLOAD_COUNTS, False
    verbosity = datasets.logging.get_verbosity()
    datasets.logging.set_verbosity(datasets.logging.CRITICAL)  # it logs each error before raising it
    try:
        with warnings.catch_warnings():
            # Where a CSV row has more cells than its header, pandas drops text and only warns.
            warnings.filterwarnings("error", "Length of header")
            yield
    except UnicodeDecodeError as error:
        raise undecodable(Path(name), error.encoding, f"byte 0x{error.object[error.start]:02x}") from error
    except Exception as error:
        raise ValueError(f"cannot read {name}: {one_line(error)}") from error
    finally:
        datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = counting
        datasets.logging.set_verbosity(verbosity)


def _guarded(records: Iterable[Record], name: str) -> Iterator[Record]:
    stream = iter(records)
    while True:
        with _reading(name):
            block = list(islice(stream, 64))
        if not block:
            return
        yield from block


def _stream(builder: str, file: Path, name: Path, **options: Any) -> Iterator[Record]:
    import datasets

    with _reading(str(name)):
        pattern = glob.escape(str(file.absolute()))
        records = datasets.load_dataset(builder, data_files=pattern, split="train", streaming=True, **options)
    return _guarded(records, str(name))


def _file_records(path: Path, encoding: str | None) -> Iterator[Record]:
    builder = table_format(path)
    assert builder is not None
    compressed = path.suffix.lower() in _COMPRESSED
    if builder == "csv":
        dialect: dict[str, Any] = {"sep": "\t" if ".tsv" in path.suffixes else ",", "encoding": encoding}
        if not compressed:
            dialect = {**_csv_dialect(path, encoding), "encoding": detect_encoding(path, encoding)}
        # "NA" and "null" are text like any other, and a delimiter that ends each line makes no index.
        records = _stream(builder, path, path, na_filter=False, index_col=False, **dialect)
        return (row for row in records if len(row) == 1 or any(cell != "" for cell in row.values()))
    if builder == "json" and not compressed:
        return _json_records(path, encoding)
    return _stream(builder, path, path)


def _csv_dialect(path: Path, encoding: str | None) -> dict[str, Any]:
    """The delimiter, which spreadsheets choose by locale and sometimes announce in a first line."""
    header = next((line for line in read_lines(path, encoding) if line.strip()), "")
    if header.lower().startswith("sep=") and len(header.rstrip("\n")) == len("sep=;"):
        return {"sep": header[len("sep=")], "skiprows": 1}
    return {"sep": max("\t,;|" if path.suffix.lower() == ".tsv" else ",;\t|", key=header.count)}


def _json_records(path: Path, encoding: str | None) -> Iterator[Record]:
    """`datasets` cuts JSON into lines before it decodes them, which breaks UTF-16: hand it UTF-8 copies."""
    lines = read_lines(path, encoding)
    one_record_a_line = path.suffix.lower() != ".json"
    with tempfile.TemporaryDirectory() as folder:
        for index, first in enumerate(lines):
            copy = Path(folder, f"{index}.json")
            if not first.strip():
                continue
            with copy.open("w", encoding="utf-8") as file:
                file.write(first.lstrip())
                for count, line in enumerate(lines, start=2):
                    file.write(line)
                    if one_record_a_line and count >= _JSON_LINES_AT_ONCE and line.endswith("\n"):
                        break
            yield from _stream("json", copy, path)


def _column(records: Iterable[Record], column: str | None, name: str) -> Iterator[str]:
    key = None
    for number, record in enumerate(records, start=1):
        if key is None:
            key = _choose_column(record, column, name)
        text = record.get(key)
        if isinstance(text, str):
            yield text.replace("\r\n", "\n").replace("\r", "\n")
        elif text is not None:
            kind = type(text).__name__
            raise ValueError(f"column {key!r} of {name} holds {kind} in row {number}, not text: see --column")


def _choose_column(record: Record, wanted: str | None, name: str) -> str:
    if wanted in record:
        return str(wanted)
    matches = [key for key in record if key.strip().casefold() == (wanted or "text").strip().casefold()]
    if not matches and wanted is None:
        matches = [key for key, value in record.items() if isinstance(value, str)]
    if len(matches) != 1:
        columns = ", ".join(map(repr, record))
        raise ValueError(f"{name} has no column {wanted or 'text'!r}: choose --column from {columns}")
    return matches[0]
