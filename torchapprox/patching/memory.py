"""Give back to the system what a patch has freed."""

import ctypes
import sys

import torch
from torch import Tensor, nn

from torchapprox.patching.modules import outermost_pretrained

# Copying more than this many times the bytes that were freed would cost more than it gains.
_MOST_COPIED = 4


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
def release(model: nn.Module, mapped_before: int) -> None:
    """One tensor in a mapped file keeps all of it resident, the replaced weights too. So they move out."""
    _trim_heap()
    remaining = mapped_bytes(model)
    if remaining <= _MOST_COPIED * (mapped_before - remaining):
        copies: dict[object, Tensor] = {}
        for tensor in _mapped(model):
            view = tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
            if view not in copies:
                copies[view] = tensor.detach().clone()
            tensor.data = copies[view]


def _trim_heap() -> None:
    """glibc keeps freed blocks that lie below live ones."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
