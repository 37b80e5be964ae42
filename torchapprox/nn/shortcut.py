"""The fast path of `ApproxLinear`: calls the native kernel without checking the weight again each time."""

from typing import Any

from torch import Tensor

from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.ops.linear import amx, on_cpu
from torchapprox.ops.linear.projection import BoundProjection, Projection
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported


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

    def serves(self, layer: Any) -> bool:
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
