"""Give back to the system what a patch has freed."""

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
    """`from_pretrained` leaves tensors in the file's mapping, which torch does not own and cannot resize."""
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
def leave_files(model: nn.Module, mapped_before: int) -> None:
    """One tensor in a mapped file keeps all of it resident, the replaced weights too. So they move out.

    A large embedding stays where the system can drop the file's pages: only the rows in use come back.
    """
    trim_heap()
    remaining = mapped_bytes(model)
    if not remaining or remaining > _MOST_COPIED * (mapped_before - remaining):
        return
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
    for addresses in kept:
        start, size = ctypes.c_void_p(addresses.start), ctypes.c_size_t(len(addresses))
        ctypes.CDLL(None).madvise(start, size, mmap.MADV_DONTNEED)


def _unwritten_mappings() -> list[range]:
    """Linux's private mappings of files in which no page was changed, so that dropping one loses nothing."""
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
    """glibc keeps freed blocks that lie below live ones."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
