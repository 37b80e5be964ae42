"""The mask and rotary angles of one call, checked once for all the blocks that share them."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from torchapprox.ops.runtime.memory import with_unit_stride
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import MASK_TYPES, TYPES, is_plain, values_of
from torchapprox.ops.transformer.attention import broadcast
from torchapprox.ops.transformer.sublayer import Context, Sublayer


def check_input(tensor: Any, dimensions: int, dtypes: Any = TYPES) -> None:
    """Raises `Unsupported` unless native code can read the tensor, and no gradient must reach it."""
    if not (is_plain(tensor) and tensor.dim() == dimensions and tensor.dtype in dtypes and tensor.numel()):
        raise Unsupported("an input is not a plain tensor of the usual shape and dtype")
    if tensor.requires_grad and torch.is_grad_enabled():
        raise Unsupported("an input needs a gradient")


class AttentionContext:
    """Raises `Unsupported` for arguments that do not fit the (batch, tokens, width) hidden states.

    Args:
        mask: (batch, heads, tokens, keys), where the first three may be 1. It is true where a key is seen,
            or is added to the scores.
        angles: The rotary cosines and sines, each (batch or 1, tokens, size).
        bias: Shaped as the mask, and added to the scores too.
    """

    def __init__(self, hidden: Tensor, mask: Any = None, angles: Any = None, bias: Any = None) -> None:
        batch, tokens, _ = hidden.shape
        self._struct = Context()
        self.address = ctypes.addressof(self._struct)
        for each, dtypes in ((mask, MASK_TYPES), (bias, TYPES)):
            if each is not None:
                check_input(each, 4, dtypes)
                if each.shape[0] not in (1, batch) or each.shape[2] not in (1, tokens):
                    raise Unsupported("the mask does not fit the input")
        self.mask_dtype = None if mask is None else mask.dtype
        mask = mask if bias is None else _with_bias(mask, bias)
        self.mask: Tensor | None = None if mask is None else with_unit_stride(mask)
        self._struct.mask = broadcast(self.mask)
        self._angle_size = 0
        if angles is not None:
            if type(angles) is not tuple or len(angles) != 2:
                raise Unsupported("the rotary angles are not a pair")
            for each in angles:
                check_input(each, 3)
            count, length, size = shape = angles[0].shape
            if angles[1].shape != shape or count not in (1, batch) or length != tokens or size % 2:
                raise Unsupported("the rotary angles do not fit the input")
            self._angles = angles[0].contiguous(), angles[1].contiguous()
            self._struct.cosines, self._struct.sines = map(values_of, self._angles)
            self._struct.angle_size = self._angle_size = size
            self._struct.angle_stride = tokens * size * (count > 1)

    def check(self, attention: Sublayer, keys: int, rotates_part: bool = False) -> None:
        """Raises `Unsupported` unless this also fits an attention sublayer that reads so many keys."""
        mask, size = self.mask, self._angle_size
        if mask is not None and (mask.shape[3] != keys or mask.shape[1] not in (1, attention.heads)):
            raise Unsupported("the mask does not fit the heads and keys")
        if attention.rotates and not (
            size == attention.head_size or (rotates_part and 0 < size < attention.head_size)
        ):
            raise Unsupported("the rotary angles do not fit the heads")


def _with_bias(mask: Tensor | None, bias: Tensor) -> Tensor:
    if mask is None:
        return bias
    if mask.shape[3] != bias.shape[3] or mask.shape[1] not in (1, bias.shape[1]):
        raise Unsupported("the mask does not fit the position bias")
    if mask.is_floating_point():
        return bias.float() + mask
    return torch.where(mask, bias, torch.finfo(bias.dtype).min)
