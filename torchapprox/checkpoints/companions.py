"""Copies the files that go with a model, such as its tokenizer, but no dense weights, pickles or code."""

import json
import shutil
import warnings
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from huggingface_hub import snapshot_download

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
_UNWANTED = [*_CODE, *_PICKLES, ".*", "*.index.json", "*.index.*.json", "trainer_state.json"]
_FOLDERS = ["additional_chat_templates", "*tokenizer*", "*processor*"]
# A pickle of protocol 2 to 5, and the zip archive that torch.save writes.
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05", b"PK\x03\x04")


def source_folder(source: str) -> Path:
    """The folder of `source`. For a hub name it is in the cache, and the companion files are downloaded."""
    if Path(source).is_dir():
        return Path(source)
    patterns = [*_WANTED, *(f"{folder}/*" for folder in _FOLDERS)]
    folder = Path(snapshot_download(source, allow_patterns=patterns, ignore_patterns=[*_CODE, *_PICKLES]))
    if stages := _pipeline_folders(folder):
        snapshot_download(
            source, allow_patterns=["modules.json", *(f"{each}/*.safetensors" for each in stages)]
        )
    return folder


def find_companions(folder: Path) -> list[Path]:
    """The files to copy, relative to `folder`. Raises ValueError if one that is needed cannot be copied."""
    if (folder / "adapter_config.json").is_file():
        raise ValueError(
            f"{folder} holds a PEFT adapter: merge it into its base model, and convert the result"
        )
    found = [path for path in folder.iterdir() if _is_wanted(path) and path.name != "config.json"]
    stages = [folder / stage for stage in _pipeline_folders(folder)]
    for inner in {*stages, *(path for path in folder.iterdir() if _matches(path, _FOLDERS))}:
        found += [path for path in inner.rglob("*") if _is_wanted(path) or path.suffix == ".safetensors"]
    for stage in stages:
        _check_stage(stage)
    for path in found:
        if path.name.endswith("_config.json") and b'"auto_map"' in path.read_bytes():
            warnings.warn(f"{path.name} refers to the source's own code, which is not copied", stacklevel=3)
    return sorted({path.relative_to(folder) for path in found})


def copy_companions(folder: Path, companions: list[Path], destination: Path) -> None:
    for path in companions:
        (destination / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(folder / path, destination / path)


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
