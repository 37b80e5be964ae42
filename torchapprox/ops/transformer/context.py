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
    """Raises `Unsupported` for a mask or angles that do not fit the (batch, tokens, width) hidden states.

    `mask` is (batch, heads, tokens, keys), where the first three may be 1. It is true where a key is seen,
    or is added to the scores. `angles` is the rotary cosines and sines, each (batch or 1, tokens, head size).
    """

    def __init__(self, hidden: Tensor, mask: Any = None, angles: Any = None) -> None:
        batch, tokens, _ = hidden.shape
        self._struct = Context()
        self.address = ctypes.addressof(self._struct)
        self.mask: Tensor | None = None
        self.angles: tuple[Tensor, Tensor] | None = None
        if mask is not None:
            check_input(mask, 4, MASK_TYPES)
            if mask.shape[0] not in (1, batch) or mask.shape[2] not in (1, tokens):
                raise Unsupported("the mask does not fit the input")
            self.mask = with_unit_stride(mask)
            self._struct.mask = broadcast(self.mask)
        if angles is not None:
            if type(angles) is not tuple or len(angles) != 2:
                raise Unsupported("the rotary angles are not a pair")
            for each in angles:
                check_input(each, 3)
            count, length, self._angle_size = shape = angles[0].shape
            if angles[1].shape != shape or count not in (1, batch) or length != tokens or shape[2] % 2:
                raise Unsupported("the rotary angles do not fit the input")
            self.angles = angles[0].contiguous(), angles[1].contiguous()
            self._struct.cosines, self._struct.sines = map(values_of, self.angles)
            self._struct.angle_stride = tokens * shape[2] * (count > 1)

    def check(self, attention: Sublayer, keys: int) -> None:
        """Raises `Unsupported` unless this also fits an attention sublayer that reads so many keys."""
        mask = self.mask
        if mask is not None and (mask.shape[3] != keys or mask.shape[1] not in (1, attention.heads)):
            raise Unsupported("the mask does not fit the heads and keys")
        if self.angles is not None and self._angle_size != attention.head_size:
            raise Unsupported("the rotary angles do not fit the heads")
