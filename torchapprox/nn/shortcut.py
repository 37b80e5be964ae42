"""The fast paths of the layers: they call the native kernel without checking the weight again each time."""

from typing import Any, Self

import torch
from torch import Tensor

from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.ops.linear import amx, on_cpu
from torchapprox.ops.linear.convolution import Convolution
from torchapprox.ops.linear.projection import BoundProjection, Projection
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported
from torchapprox.ops.runtime.values import is_plain


def projection_of(layer: Any, snapshot: Snapshot) -> Projection:
    """The struct that native code reads for `layer`. It is valid until the scheme or `snapshot` changes."""
    if "bias" not in layer._parameters:
        raise Unsupported("a bias is computed on each call")
    state = {name: snapshot.get(layer._buffers, name) for name in layer._scheme.spec()}
    return layer._scheme.projection(state, snapshot.get(layer._parameters, "bias"), snapshot)


class Shortcut:
    """A layer's tensors, checked once and bound to the native kernel.

    It holds no reference to the layer, so that there is no cycle and a dropped layer is freed at once.
    """

    def __init__(self, layer: Any) -> None:
        self._scheme, self._buffers, self._parameters = layer._scheme, layer._buffers, layer._parameters
        self._snapshot = Snapshot()
        self._bound: BoundProjection | None = None
        if hook_of(layer):  # accelerate may offload the tensors, and a reference would keep them in memory
            return
        try:
            self._bound = BoundProjection(projection_of(layer, self._snapshot), self._snapshot)
        except Unsupported:
            return
        # With many rows the general path can be quicker: it shares prepared rows among siblings, or uses AMX.
        has_longer_way = layer._scheme.basis_id or amx.torch_has_amx()
        self._most_rows = on_cpu.FEWEST_SHARED_ROWS - 1 if has_longer_way else 1 << 62

    @classmethod
    def of(cls, layer: Any) -> Self:
        """The one that the layer keeps, made anew if its tensors have changed."""
        shortcut = vars(layer).get("_shortcut")
        if shortcut is None or not shortcut._serves(layer):
            shortcut = vars(layer)["_shortcut"] = cls(layer)
        return shortcut

    def _serves(self, layer: Any) -> bool:
        """Whether the layer still has the tensors that were bound."""
        return (
            layer._scheme is self._scheme
            and layer._buffers is self._buffers
            and layer._parameters is self._parameters
            and self._snapshot.holds()
        )

    def apply(self, input: Tensor) -> Tensor | None:
        """The layer's output, or None if this call needs the general path."""
        return self._bound and self._bound.apply(input, self._most_rows)  # type: ignore[return-value]


class ConvShortcut(Shortcut):
    """It also remembers the last call that took the general path, and repeats that for an input like it."""

    _last: tuple[Any, Convolution, torch.Size, tuple[int, ...]] | None = None

    @staticmethod
    def _key(conv: Any, input: Tensor) -> Any:
        if not is_plain(input) or input.dtype is not torch.float32:
            return None
        settings = conv.kernel_size, conv.stride, conv.padding, conv.dilation, conv.padding_mode
        return input.shape, input.stride(), settings

    def remember(self, conv: Any, input: Tensor, shape: Convolution | None, out: Tensor) -> None:
        """`shape` describes `input` as it lies, if native code can read it there."""
        if shape and (key := self._key(conv, input)):
            self._last = key, shape, out.shape, out.stride()

    def repeat(self, conv: Any, input: Tensor) -> Tensor | None:
        """The convolution's output, or None if this call needs the general path."""
        if self._bound is None or (last := self._last) is None or last[0] != self._key(conv, input):
            return None
        return self._bound.convolve(input, last[1], input.new_empty_strided(*last[2:]))
