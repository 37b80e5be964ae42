"""Exact attention on the native kernel, in float32. Its reference is torch's own scaled dot product."""

import ctypes

from torch import Tensor

from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.memory import empty, with_unit_stride
from torchapprox.ops.runtime.precision import autocast_dtype
from torchapprox.ops.runtime.values import MASK_TYPES, TYPES, Strided, integers, is_plain, strided

MOST_KEYS = 2**31 - 1


class Attention(ctypes.Structure):
    """`Attention` of csrc/kernels/transformer/attention_mask.h."""

    _fields_ = [
        *integers("batch", "heads", "key_heads", "queries", "keys", "key_size", "value_size"),
        *((name, Strided) for name in ("query", "key", "value", "out")),
        *integers("diagonal"),
        ("mask", Strided),
        ("soft_cap", ctypes.c_double),
    ]


def mask_fits(mask: Tensor, batch: int, heads: int, queries: int, keys: int) -> bool:
    if not (is_plain(mask) and mask.dtype in MASK_TYPES and mask.dim() == 4):
        return False
    shape = mask.shape
    return shape[0] in (1, batch) and shape[1] in (1, heads) and shape[2] in (1, queries) and shape[3] == keys


def broadcast(mask: Tensor | None) -> Strided:
    """A mask that fits and whose last dimension is dense, with a stride of 0 where its size is 1."""
    if mask is None:
        return Strided()
    strides = (stride * (size > 1) for stride, size in zip(mask.stride()[:3], mask.shape, strict=False))
    return Strided(mask.data_ptr(), MASK_TYPES[mask.dtype], *strides)


def supports(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> bool:
    """Whether `attention` takes these operands. It has no gradient, and is never traced."""
    operands = query, key, value
    if not native.unobserved(*operands, mask) or autocast_dtype(query) is not None:
        return False
    if not all(native.serves(t) and t.dtype in TYPES and t.dim() == 4 and t.numel() for t in operands):
        return False
    (batch, heads, queries, size), keys = query.shape, key.shape[2]
    if key.shape[:3] != value.shape[:3] or (key.shape[0], key.shape[3]) != (batch, size):
        return False
    if heads % key.shape[1] or keys > MOST_KEYS:
        return False
    return mask is None or mask_fits(mask, batch, heads, queries, keys)


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Tensor | None = None,
    scale: float | None = None,
    diagonal: int | None = None,
) -> Tensor:
    """(batch, heads, queries, size) operands -> (batch, queries, heads, value size), in the query's dtype.

    Keys and values may have fewer heads. `mask` is true where a key is seen, or is added to the scores.
    With a `diagonal`, query i sees no key past i + diagonal.
    """
    if not supports(query, key, value, mask):
        raise ValueError(
            "the attention kernel takes matching 4-D CPU tensors of 16 or 32 bits that need no gradient"
        )
    query, key, value = map(with_unit_stride, (query, key, value))
    mask = None if mask is None else with_unit_stride(mask)
    (batch, heads, queries, size), keys = query.shape, key.shape[2]
    out = empty((batch, queries, heads, value.shape[3]), query.dtype)
    arguments = Attention(
        *(batch, heads, key.shape[1], queries, keys, size, value.shape[3]),
        *map(strided, (query, key, value, out.transpose(1, 2))),
        diagonal=keys if diagonal is None else max(-queries, min(diagonal, keys)),
        mask=broadcast(mask),
    )
    native.call("attention", arguments, float(size**-0.5 if scale is None else scale))
    return out
