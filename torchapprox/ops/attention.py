"""Exact float32 attention on the native kernel. Its reference is torch's own scaled dot product."""

import ctypes

import torch
from torch import Tensor

from torchapprox.ops import native
from torchapprox.ops.memory import empty, with_unit_stride
from torchapprox.ops.precision import autocast_dtype


class _Strided(ctypes.Structure):
    _fields_ = [("data", ctypes.c_void_p), *((name, ctypes.c_int64) for name in ("batch", "head", "row"))]


class _Attention(ctypes.Structure):
    """`Attention` of csrc/kernels/attention.h, with its `Mask` written out."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("batch", "heads", "key_heads", "queries", "keys")),
        *((name, ctypes.c_int64) for name in ("key_size", "value_size")),
        *((name, _Strided) for name in ("query", "key", "value")),
        *((name, ctypes.c_int64) for name in ("earliest", "latest", "additive")),
        ("mask", _Strided),
        ("out", ctypes.c_void_p),
    ]


def _strided(tensor: Tensor | None) -> _Strided:
    return _Strided() if tensor is None else _Strided(tensor.data_ptr(), *tensor.stride()[:3])


def supports(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> bool:
    """Whether `attention` takes these operands. It has no gradient, and is never traced."""
    operands = query, key, value
    if not native.unobserved(*operands, mask) or autocast_dtype(query) is not None:
        return False
    if not all(
        native.serves(t) and t.dtype == torch.float32 and t.dim() == 4 and t.numel() for t in operands
    ):
        return False
    batch, heads, queries, size = query.shape
    if (
        key.shape[:3] != value.shape[:3]
        or (key.shape[0], key.shape[3]) != (batch, size)
        or heads % key.shape[1]
    ):
        return False
    if mask is None:
        return True
    if not (native.serves(mask) and mask.dtype in (torch.bool, torch.float32) and mask.dim() == 4):
        return False
    broadcasts = all(
        given in (1, full) for given, full in zip(mask.shape, (batch, heads, queries), strict=False)
    )
    return broadcasts and mask.shape[3] == key.shape[2]


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Tensor | None = None,
    scale: float | None = None,
    diagonal: int | None = None,
    window: int | None = None,
) -> Tensor:
    """(batch, heads, queries, size) operands -> (batch, queries, heads, value size).

    Keys and values may have fewer heads. `mask` is true where a key is seen, or is added to the scores.
    With a `diagonal`, query i sees no key past i + diagonal; with a `window`, only the last so many.
    """
    if not supports(query, key, value, mask):
        raise ValueError("the attention kernel takes matching 4-D float32 CPU tensors that need no gradient")
    if window is not None and (diagonal is None or window < 1):
        raise ValueError("a window must be positive and needs a diagonal")
    query, key, value = map(with_unit_stride, (query, key, value))
    (batch, heads, queries, size), keys = query.shape, key.shape[2]
    if mask is not None:
        mask = with_unit_stride(mask).expand(batch, heads, queries, keys)
    latest = keys if diagonal is None else diagonal
    earliest = -queries if window is None else latest - window + 1
    band = [max(-queries, min(edge, keys)) for edge in (earliest, latest)]
    additive = mask is not None and mask.is_floating_point()
    out = empty((batch, queries, heads, value.shape[3]))
    sizes = batch, heads, key.shape[1], queries, keys, size, value.shape[3]
    arguments = _Attention(
        *sizes, *map(_strided, (query, key, value)), *band, additive, _strided(mask), out.data_ptr()
    )
    native.call("attention", arguments, float(size**-0.5 if scale is None else scale))
    return out
