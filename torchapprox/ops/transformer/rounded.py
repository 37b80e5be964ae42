"""Keys, values and attention in 8 bits, in plain torch. csrc/kernels/transformer has the same on native code.

A head is rotated by a Hadamard matrix, which spreads its few large channels over all, and then rounded with
one scale. A stored key or value is its int8 codes, padded to whole words, and then that scale as a float32.
"""

import functools
import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

_RUN, _LARGEST, _SMALLEST_PEAK = 32, 127, 1e-35
# AVX2 sums the products of a group of 16 codes in 16 bits. These limits keep each such sum in range.
_GROUP_NORMS = {"query": 152, "key": 210, "value": math.inf}
_WEIGHT_GROUP_SUM = 250


def stored_size(size: int, dtype: torch.dtype) -> int:
    """The elements of one stored key or value. Rounded ones are int8."""
    return -(-size // 4) * 4 + 4 if dtype is torch.int8 else size


@functools.cache
def _hadamard(size: int) -> Tensor:
    with torch.inference_mode(False), torch.device("cpu"):
        matrix = torch.ones(1, 1, dtype=torch.float32)
        while len(matrix) < size:
            matrix = torch.cat([matrix.repeat(1, 2), torch.cat([matrix, -matrix], 1)])
        return matrix / size**0.5


@torch.autocast("cpu", enabled=False)
def _rotated(heads: Tensor) -> Tensor:
    """In blocks of the largest power of two that divides the head's size. It is its own inverse."""
    block = heads.shape[-1] & -heads.shape[-1]
    return (heads.float().unflatten(-1, (-1, block)) @ _hadamard(block)).flatten(-2)


def _groups(values: Tensor) -> Tensor:
    """(..., runs, 8, 2, 2), where the last but one dimension tells a run's two groups apart."""
    return pad(values, (0, -values.shape[-1] % _RUN)).unflatten(-1, (-1, _RUN // 4, 2, 2))


def _codes_and_scales(heads: Tensor, kind: Literal["query", "key", "value"]) -> tuple[Tensor, Tensor]:
    rotated = _rotated(heads)
    sizes = _groups(rotated).abs()
    peaks = (sizes.sum(-1, keepdim=True) if kind == "query" else sizes).amax((-4, -3, -2, -1))
    norms = sizes.double().square().sum((-3, -1)).amax((-2, -1)).sqrt().float()
    scales = torch.maximum(peaks.clamp(min=_SMALLEST_PEAK) / _LARGEST, norms / _GROUP_NORMS[kind])[..., None]
    return (rotated / scales).round(), scales


def rounded(heads: Tensor, kind: Literal["key", "value"]) -> Tensor:
    """(..., size) floats -> (..., stored size) int8."""
    codes, scales = _codes_and_scales(heads.detach(), kind)
    codes = pad(codes.nan_to_num(0, 0, 0), (0, -heads.shape[-1] % 4)).to(torch.int8)
    return torch.cat([codes, scales.flatten().view(torch.int8).view(*codes.shape[:-1], 4)], -1)


def _parts(stored: Tensor, size: int) -> tuple[Tensor, Tensor]:
    scales = stored[..., -4:].flatten().clone().view(torch.float32)
    return stored[..., :size].float(), scales.view(*stored.shape[:-1], 1)


def restored(stored: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """The keys or values that `rounded` ones stand for."""
    codes, scales = _parts(stored, size)
    return _rotated(codes * scales).to(dtype)


def attention(query: Tensor, keys: Tensor, values: Tensor, bias: Tensor, scale: float) -> Tensor:
    """(..., queries, size) floats and `rounded` keys and values -> (..., queries, size) float32.

    `bias` is added to the scores. Weights, each times its value's scale, are rounded to 7 bits by runs.
    """
    size = query.shape[-1]
    (query_codes, query_scales), (key_codes, key_scales) = (
        _codes_and_scales(query, "query"),
        _parts(keys, size),
    )
    value_codes, value_scales = _parts(values, size)
    scores = query_codes @ key_codes.mT * key_scales.mT * query_scales * scale + bias
    weights = _groups(scores.softmax(-1).nan_to_num(0) * value_scales.mT)
    steps = torch.maximum(
        weights.amax((-3, -2, -1), keepdim=True) / _LARGEST,
        weights.sum((-3, -1), keepdim=True).amax(-2, keepdim=True) / _WEIGHT_GROUP_SUM,
    ).clamp(min=_SMALLEST_PEAK)
    return _rotated(((weights / steps).round() * steps).flatten(-4)[..., : keys.shape[-2]] @ value_codes)
