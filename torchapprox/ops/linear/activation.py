"""Activation functions in one native pass. A call that is traced or differentiated uses torch's own."""

import functools
from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.memory import empty
from torchapprox.ops.runtime.values import TYPES, is_plain

# In the order of `Activation` in csrc/kernels/linear/activation.h.
_REFERENCES: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda values: values,
    "relu": F.relu,
    "gelu": F.gelu,
    "gelu_tanh": functools.partial(F.gelu, approximate="tanh"),
    "silu": F.silu,
    "quick_gelu": lambda values: values * (1.702 * values).sigmoid(),
}
ACTIVATIONS = tuple(_REFERENCES)


def activate(values: Tensor, kind: str) -> Tensor:
    if kind == "identity" or not (native.unobserved(values) and native.serves(values)):
        return _REFERENCES[kind](values)
    if values.dtype not in TYPES or not is_plain(values) or not values.is_contiguous():
        return _REFERENCES[kind](values)
    out = empty(values.shape, values.dtype)
    native.call("activation", ACTIVATIONS.index(kind), TYPES[values.dtype], values, out, values.numel())
    return out
