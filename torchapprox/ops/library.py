"""Finds the native library and hands it torch's thread pool."""

import ctypes
import functools
import importlib.metadata
import sys
from collections.abc import Iterator
from pathlib import Path

import torch


class Unavailable(Exception):
    """The native library cannot be used. The message says why."""


def file_names(stem: str, platform: str) -> list[str]:
    """What a shared library called `stem` is named on a `sys.platform`."""
    if platform == "win32":
        return [f"{stem}.dll", f"lib{stem}.dll"]
    return [f"lib{stem}.dylib" if platform == "darwin" else f"lib{stem}.so"]


def _package_folders() -> Iterator[Path]:
    yield Path(__file__).parent
    # Python that runs in a checkout imports the sources, while the built library lies in site-packages.
    for installed in importlib.metadata.distributions(name="torchapprox"):
        yield Path(str(installed.locate_file("torchapprox/ops")))


def _open(stem: str, folders: Iterator[Path]) -> ctypes.CDLL:
    for folder in folders:
        for name in file_names(stem, sys.platform):
            if (folder / name).is_file():
                try:
                    return ctypes.CDLL(str(folder / name))
                except OSError as error:
                    raise Unavailable(f"{name} does not load ({error})") from error
    raise Unavailable(f"the {stem} library was not built")


@functools.cache
def load() -> ctypes.CDLL:
    library = _open("torchapprox", _package_folders())
    runtime = _open("torch_cpu", iter([Path(torch.__file__).parent / "lib"]))
    try:
        library.ta_use_threads(runtime.torch_parallel_for, runtime.torch_get_num_threads)
    except AttributeError as error:
        raise Unavailable(f"torch {torch.__version__} does not share its threads ({error})") from error
    library.ta_processor_features.restype = ctypes.c_char_p
    return library
