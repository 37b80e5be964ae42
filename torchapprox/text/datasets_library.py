"""The sources that are read through the `datasets` library: the hub, folders, Parquet and Arrow."""

import glob
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from torchapprox.text.columns import SAMPLED_ROWS, Record
from torchapprox.text.errors import one_line
from torchapprox.text.lines import undecodable

_PREFERRED_SPLITS = ("test", "validation", "train")


def file_records(builder: str, path: Path) -> Iterator[Record]:
    import datasets  # slow to import, and other files do not need it

    with _reading(str(path)):
        pattern = glob.escape(str(path.absolute()))
        records = datasets.load_dataset(builder, data_files=pattern, split="train", streaming=True)
    return _guarded(records, str(path))


def split_files(folder: Path, subset: str | None, split: str | None) -> tuple[list[Path], str] | None:
    """A split's files and its name, for a plain folder of data files.

    It is None for a folder with a data set card or one from `save_to_disk`, which `datasets` must read.
    """
    from datasets.data_files import DataFilesDict, get_data_patterns

    if subset or _was_saved(folder) or (folder / "README.md").exists():
        return None
    with _reading(str(folder)):
        base = str(folder.resolve())
        splits = DataFilesDict.from_patterns(get_data_patterns(base), base_path=base)
    splits = {str(key): files for key, files in splits.items()}
    split = _chosen(splits, split, str(folder))
    return [Path(file) for file in splits[split]], split


def split_records(name: str, subset: str | None, split: str | None) -> tuple[Iterator[Record], str]:
    """The records of a hub data set or a folder, and the split that they come from."""
    import datasets

    with _reading(name):
        if _was_saved(Path(name)):
            loaded = datasets.load_from_disk(name)
        else:
            loaded = datasets.load_dataset(name, subset, streaming=True)
    splits = loaded if isinstance(loaded, dict) else {str(loaded.split or "train"): loaded}
    split = _chosen(splits, split, name)
    return _guarded(splits[split], name), split


def _was_saved(folder: Path) -> bool:
    return (folder / "dataset_dict.json").exists() or (folder / "state.json").exists()


def _chosen(splits: dict[str, Any], split: str | None, name: str) -> str:
    split = split or next(choice for choice in (*_PREFERRED_SPLITS, *splits) if choice in splits)
    if split not in splits:
        raise ValueError(f"{name} has no split {split!r}: choose --split from {', '.join(splits)}")
    return split


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Keep `datasets` quiet, and turn its and its helpers' errors into a ValueError that names the file."""
    import datasets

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
    """Iterate the records under `_reading`, a block at a time, since a stream can fail at any row."""
    stream = iter(records)
    while True:
        with _reading(name):
            block = list(islice(stream, SAMPLED_ROWS))
        if not block:
            return
        yield from block
