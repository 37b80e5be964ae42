"""Takes a plain call of a layer straight to native code, with the checks of its weight done once."""

from typing import Any

from torch import Tensor

from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.ops.linear import amx, on_cpu
from torchapprox.ops.linear.projection import BoundProjection, Projection
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported


def projection_of(layer: Any, snapshot: Snapshot) -> Projection:
    """An `ApproxLinear` as native code reads it, for as long as it keeps its scheme and `snapshot` holds."""
    if "bias" not in layer._parameters:
        raise Unsupported("a bias is computed on each call")
    state = {name: snapshot.get(layer._buffers, name) for name in layer._scheme.spec()}
    return layer._scheme.projection(state, snapshot.get(layer._parameters, "bias"), snapshot)


class Shortcut:
    """It never refers to the layer itself, which is then freed as soon as it is dropped."""

    def __init__(self, layer: Any) -> None:
        self._scheme, self._buffers, self._parameters = layer._scheme, layer._buffers, layer._parameters
        self._snapshot = Snapshot()
        self._bound: BoundProjection | None = None
        if hook_of(layer):  # accelerate may offload the tensors, which must not be held then
            return
        try:
            self._bound = BoundProjection(projection_of(layer, self._snapshot), self._snapshot)
        except Unsupported:
            return
        # On many rows, the longer way shares prepared rows with siblings, or finds AMX.
        has_longer_way = layer._scheme.basis_id or amx.torch_has_amx()
        self._most_rows = on_cpu.FEWEST_SHARED_ROWS - 1 if has_longer_way else 1 << 62

    def serves(self, layer: Any) -> bool:
        return (
            layer._scheme is self._scheme
            and layer._buffers is self._buffers
            and layer._parameters is self._parameters
            and self._snapshot.holds()
        )

    def apply(self, input: Tensor, activation: str) -> Tensor | None:
        return self._bound and self._bound.apply(input, activation, self._most_rows)  # type: ignore[return-value]
