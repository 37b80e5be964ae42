"""Returns the memory that a patch has freed to the operating system."""

import ctypes
import mmap
import re
import sys
from pathlib import Path

import torch
from torch import Tensor, nn

from torchapprox.patching.structure import outermost_pretrained

# Copying more than this many times the bytes that were freed would cost more than it gains.
_MOST_COPIED = 4
_SMALLEST_TABLE_LEFT = 8 << 20  # bytes


def _mapped(model: nn.Module) -> list[Tensor]:
    """The tensors that `from_pretrained` left in a memory-mapped file. Their storage is not resizable."""
    return [
        tensor
        for part in outermost_pretrained(model)
        for tensor in (*part.parameters(), *part.buffers())
        if type(tensor) in (Tensor, nn.Parameter)
        and tensor.is_cpu
        and tensor.layout == torch.strided
        and not tensor.untyped_storage().resizable()
    ]


def mapped_bytes(model: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in _mapped(model))


@torch.inference_mode(False)
def leave_files(model: nn.Module, mapped_before: int) -> set[range]:
    """Copies the remaining tensors out of memory-mapped checkpoint files, so that those can be unmapped.

    One tensor still in a file keeps the whole file resident, including the weights that were replaced. A
    large embedding is not copied if the file's pages can be dropped instead: only the rows that are used are
    read back. Returns the address ranges of such files, for `drop_pages`.
    """
    trim_heap()
    remaining = mapped_bytes(model)
    if not remaining or remaining > _MOST_COPIED * (mapped_before - remaining):
        return set()
    tables = {
        id(each._parameters.get("weight")) for each in model.modules() if isinstance(each, nn.Embedding)
    }
    unwritten, kept = _unwritten_mappings(), set()
    copies: dict[object, Tensor] = {}
    for tensor in _mapped(model):
        homes = {addresses for addresses in unwritten if tensor.data_ptr() in addresses}
        if homes and id(tensor) in tables and tensor.nbytes >= _SMALLEST_TABLE_LEFT:
            kept |= homes
            continue
        view = tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
        if view not in copies:
            copies[view] = tensor.detach().clone()
        tensor.data = copies[view]
    return kept


def drop_pages(files: set[range]) -> None:
    """Takes mapped files out of memory, but for any that has been written to since."""
    for addresses in files and files.intersection(_unwritten_mappings()):
        start, size = ctypes.c_void_p(addresses.start), ctypes.c_size_t(len(addresses))
        ctypes.CDLL(None).madvise(start, size, mmap.MADV_DONTNEED)


def _unwritten_mappings() -> list[range]:
    """The address ranges of Linux's private file mappings with no changed page, which are safe to drop."""
    try:
        listing = Path("/proc/self/smaps").read_text(errors="replace")
    except OSError:
        return []
    entries = re.findall(r"^(\w+)-(\w+) r..p \w+ \S+ \d+ +/.*\n((?:[A-Z].*\n)+)", listing, re.MULTILINE)
    return [
        range(int(start, 16), int(end, 16))
        for start, end, sizes in entries
        if len(re.findall(r"^(?:Anonymous|Swap): +0 kB", sizes, re.MULTILINE)) == 2
    ]


def trim_heap() -> None:
    """Makes glibc release freed memory, which it otherwise keeps if a live block lies above it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
