"""Finds and loads the native libraries. The CPU library is given torch's thread pool."""

import contextlib
import ctypes
import functools
import importlib.metadata
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch

# The library exports this name. It changes whenever a struct does, so that a stale build is never called.
_INTERFACE = "ta_interface_5"


class Unavailable(Exception):
    """A native library cannot be used. The message says why."""


class NotBuilt(Unavailable):
    """This install has no such library."""


def file_names(stem: str, platform: str) -> list[str]:
    """What a shared library called `stem` is named on a `sys.platform`."""
    if platform == "win32":
        return [f"{stem}.dll", f"lib{stem}.dll"]  # MinGW keeps the prefix
    return [f"lib{stem}.dylib" if platform == "darwin" else f"lib{stem}.so"]


def _package_folders() -> Iterator[Path]:
    yield Path(__file__).parents[1]
    # In a checkout, Python imports the sources while the built library is in site-packages. Use only the
    # first installed copy on the path, since any other may be of a different version.
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        yield Path(str(importlib.metadata.distribution("torchapprox").locate_file("torchapprox/ops")))


def _open(stem: str, folders: Iterable[Path]) -> ctypes.CDLL:
    for folder in folders:
        for name in file_names(stem, sys.platform):
            if (folder / name).is_file():
                try:
                    return ctypes.CDLL(str(folder / name))
                except OSError as error:
                    raise Unavailable(f"{name} does not load ({error})") from error
    raise NotBuilt(f"the {stem} library was not built")


def _torch_runtime() -> ctypes.CDLL:
    with contextlib.suppress(NotBuilt):
        return _open("torch_cpu", [Path(torch.__file__).parent / "lib"])
    # Conda and system packages keep it elsewhere. It is loaded already, so its bare name finds it.
    try:
        return ctypes.CDLL(file_names("torch_cpu", sys.platform)[0])
    except OSError as error:
        raise Unavailable(f"torch's own library was not found ({error})") from error


@functools.cache
def load() -> ctypes.CDLL:
    library, runtime = _open("torchapprox", _package_folders()), _torch_runtime()
    if not hasattr(library, _INTERFACE):
        raise Unavailable("its native library was built from other sources")
    try:
        library.ta_use_threads(runtime.torch_parallel_for, runtime.torch_get_num_threads)
    except AttributeError as error:
        raise Unavailable(f"torch {torch.__version__} does not share its threads ({error})") from error
    library.ta_processor_features.restype = ctypes.c_char_p
    return library


@functools.cache
def load_cuda() -> ctypes.CDLL:
    """The operators that an install with TORCHAPPROX_CUDA=1 builds."""
    return _open("torchapprox_cuda", _package_folders())
