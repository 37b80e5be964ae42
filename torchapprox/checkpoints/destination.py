"""Decides whether `convert` may replace a folder: only if all that is in it came from a conversion.

Names cannot tell, because a conversion copies files such as `notes.txt` from its source. So each one leaves a
receipt, with the hash of every file that it wrote.
"""

import filecmp
import hashlib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path

import xxhash

from torchapprox.checkpoints.model_card import CARD, holds_patched_model, without_note

RECEIPT = ".torchapprox-files.json"
_MODEL_FILES = r"(generation_)?config\.json|model(-\d+-of-\d+)?\.safetensors|model\.safetensors\.index\.json"


def check_destination(out: Path, sources: Iterable[Path], overwrite: bool) -> None:
    """The checks that read no file. `sources` are the files and folders that the conversion reads."""
    if not out.exists():
        return
    for source in filter(Path.exists, sources):
        real = source.resolve()
        # Comparing paths would miss a bind mount, or another case on a file system that ignores it.
        if any(each.samefile(out) for each in (real, *real.parents)):
            raise FileExistsError(f"{out} is or holds the source, {source}: choose another folder")
    if not out.is_dir():
        raise FileExistsError(f"{out} exists and is not a folder")
    if os.path.ismount(out):
        raise FileExistsError(f"{out} is a mount point, which cannot be replaced: choose a folder inside it")
    if not overwrite and any(out.iterdir()):
        raise FileExistsError(f"{out} exists and is not empty: ask to overwrite it, or choose another folder")


def check_nothing_is_lost(out: Path, staged: Path) -> None:
    """Raises if `out` holds anything that is not as a conversion left it, and that `staged` lacks."""
    if not out.exists():
        return
    receipt = _read_receipt(out)
    is_older_result = receipt is None and holds_patched_model(out)

    def is_ours(path: Path) -> bool:
        name = path.relative_to(out).as_posix()
        if path.is_symlink() or not (path.is_dir() or path.is_file()):
            return False
        if path.is_dir():
            is_listed = any(each.startswith(f"{name}/") for each in receipt or ())
            return is_listed or (is_older_result and (staged / name).is_dir())
        if receipt is not None:
            return name == RECEIPT or (name in receipt and receipt[name] == _hash(path))
        return is_older_result and bool(re.fullmatch(_MODEL_FILES, name) or _is_copy(path, staged / name))

    pending, folders = [out], {}
    while pending:
        folder = pending.pop()
        folders[folder] = set(folder.iterdir())
        for path in sorted(folders[folder]):
            if not is_ours(path):
                raise _refusal(out, path)
            pending += [path] if path.is_dir() else []
    for folder, seen in folders.items():  # hashing a large model takes seconds
        if arrived := set(folder.iterdir()) - seen:
            raise _refusal(out, min(arrived))


def write_receipt(folder: Path) -> None:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    hashes = {path.relative_to(folder).as_posix(): _hash(path) for path in files}
    (folder / RECEIPT).write_text(json.dumps({"xxh3_128": hashes}, indent=2) + "\n", encoding="utf-8")


def _read_receipt(folder: Path) -> dict[str, str] | None:
    try:
        return dict(json.loads((folder / RECEIPT).read_bytes())["xxh3_128"])
    except (OSError, KeyError, TypeError, ValueError):
        return None


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()  # type: ignore[arg-type]


def _is_copy(old: Path, new: Path) -> bool:
    if old.name == CARD:
        return without_note(old) == without_note(new)
    return new.is_file() and filecmp.cmp(old, new, shallow=False)


def _refusal(out: Path, path: Path) -> FileExistsError:
    return FileExistsError(
        f"{out} is not overwritten: it holds {path.relative_to(out)}, which convert did not write or which "
        "has changed since. Move that away, or choose another folder"
    )
