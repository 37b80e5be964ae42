"""Copies the files that go with a model, such as its tokenizer, but no dense weights or pickles."""

import json
import re
import shutil
import warnings
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path, PurePosixPath

from huggingface_hub import snapshot_download
from transformers.dynamic_module_utils import get_relative_import_files

_TEXT = ["*.json", "*.txt", "*.jinja", "*.md", "*.yaml", "*.yml", "*.tsv"]
_VOCABULARIES = [
    "tokenizer*",
    "vocab*",
    "*.model",
    "*.spm",
    "*.tiktoken",
    "*.vocab",
    "*.codes",
    "*.tokenizer",
]
_WANTED = [*_TEXT, *_VOCABULARIES, "chat_template*", "LICEN[CS]E*", "NOTICE*"]
_CODE = ["*.py", "*.pyc", "*.so", "*.sh", "*.ipynb"]
_PICKLES = ["*.bin", "*.pt", "*.pth", "*.pkl", "*.pickle", "*.ckpt", "*.joblib"]
_UNWANTED = [
    *_CODE,
    *_PICKLES,
    ".*",
    "*.index.json",
    "*.index.*.json",
    "trainer_state.json",
    "adapter_config.json",
]
_TOKENIZER = [*_VOCABULARIES, "merges.txt", "special_tokens_map.json", "added_tokens.json", "*chat_template*"]
_FOLDERS = ["additional_chat_templates", "*tokenizer*", "*processor*"]
# A pickle of protocol 2 to 5, and the zip archive that torch.save writes.
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"PK\x03\x04")


def source_folder(source: str, revision: str | None = None) -> Path:
    """The folder of `source`. For a hub name it is in the cache, and the companion files are downloaded."""
    if Path(source).is_dir():
        return Path(source)
    patterns = [*_WANTED, *(f"{folder}/*" for folder in _FOLDERS)]
    download = partial(snapshot_download, source, revision=revision)
    folder = Path(download(allow_patterns=patterns, ignore_patterns=[*_CODE, *_PICKLES]))
    if any(map(_named_modules, folder.rglob("*config.json"))):
        download(allow_patterns=["*.py"])
    if stages := _pipeline_folders(folder):
        download(allow_patterns=["modules.json", *(f"{each}/*.safetensors" for each in stages)])
    return folder


def find_companions(folder: Path) -> dict[str, Path]:
    """The files to copy, by their names in `folder`. Raises ValueError if a needed one cannot be copied."""
    found = [path for path in folder.iterdir() if _is_wanted(path) and path.name != "config.json"]
    stages = [folder / stage for stage in _pipeline_folders(folder)]
    for inner in {*stages, *(path for path in folder.iterdir() if _matches(path, _FOLDERS))}:
        found += [path for path in inner.rglob("*") if _is_wanted(path) or path.suffix == ".safetensors"]
    for stage in stages:
        _check_stage(stage)
    for path in [folder / "config.json", *(each for each in found if each.name.endswith("config.json"))]:
        found += _own_code(path)
    return {path.relative_to(folder).as_posix(): path for path in sorted(found)}


def overlaid(base: dict[str, Path], adapter: dict[str, Path]) -> dict[str, Path]:
    """An adapter's files take the place of its base's. Two tokenizers' files are not mixed."""
    replaced = _TOKENIZER if "tokenizer_config.json" in adapter else []
    kept = {
        name: path for name, path in base.items() if not any(fnmatchcase(name, glob) for glob in replaced)
    }
    return kept | adapter


def copy_companions(companions: dict[str, Path], destination: Path) -> None:
    for name, path in companions.items():
        (destination / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, destination / name)


def _own_code(config: Path) -> list[Path]:
    """The Python files that `trust_remote_code=True` would load for this config. They are never run here."""
    found = []
    for module in _named_modules(config):
        file = config.with_name(f"{module}.py")
        try:
            files = [file, *map(Path, get_relative_import_files(file))]
        except (OSError, UnicodeError) as error:
            warnings.warn(
                f"{config} names code that cannot be read, so it is not copied: {error}", stacklevel=4
            )
            continue
        if outside := [each for each in files if each.parent != config.parent]:
            raise ValueError(f"{file} imports {outside[0]}, from another folder: load and patch it in Python")
        found += files
    return found


def _named_modules(config: Path) -> set[str]:
    """The modules in its `auto_map`, but for those of another repository, which are `name--module.Class`."""
    try:
        named = json.loads(config.read_bytes())["auto_map"]
    except (OSError, KeyError, TypeError, ValueError):
        return set()
    return set(re.findall(r'"((?:(?!--)[\w-])+)\.\w+"', json.dumps(named)))


def _matches(path: Path, globs: list[str]) -> bool:
    return any(fnmatchcase(path.name, glob) for glob in globs)


def _is_wanted(path: Path) -> bool:
    if not path.is_file() or not _matches(path, _WANTED) or _matches(path, _UNWANTED):
        return False
    with path.open("rb") as file:
        return not file.read(4).startswith(_PICKLE_STARTS)


def _pipeline_folders(folder: Path) -> list[str]:
    """Where sentence-transformers keeps the stages that follow the model, such as pooling."""
    listing = folder / "modules.json"
    if not listing.is_file():
        return []
    try:
        stages = [
            (PurePosixPath(each["path"]), str(each["type"])) for each in json.loads(listing.read_bytes())
        ]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{listing} is not a list of stages with a path and a type: {error!r}") from error
    for path, kind in stages:
        if path.is_absolute() or ".." in str(path) or ":" in str(path) or "\\" in str(path):
            raise ValueError(f"{listing} names a folder outside the model: {path}")
        if not kind.startswith("sentence_transformers."):
            raise ValueError(f"{listing} needs the code of {kind}: load and patch the model in Python")
    return [str(path) for path, _ in stages if path.parts]


def _check_stage(stage: Path) -> None:
    """Refuses a pipeline stage whose weights are only in a pickle.

    Pickles are not downloaded from the hub, so a stage with weights is also recognised by its config.
    """
    config = stage / "config.json"
    has_weights = any(stage.glob("*.bin")) or (config.is_file() and b'"out_features"' in config.read_bytes())
    if has_weights and not any(stage.glob("*.safetensors")):
        raise ValueError(
            f"{stage.name} has no weights in safetensors, and a pickle is neither read nor copied: "
            "save the pipeline again with sentence-transformers, and convert that"
        )
