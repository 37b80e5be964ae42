"""Turns a block's linear layers, with their LoRA adapters, into the structs that native code reads."""

import ctypes
import itertools
import numbers
from typing import Any

from torch import nn
from transformers.pytorch_utils import Conv1D

from torchapprox.blocks.plan.snapshot import BlockSnapshot
from torchapprox.blocks.subclasses import stock_class
from torchapprox.compat import lora
from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.nn import ApproxLinear
from torchapprox.nn.shortcut import projection_of
from torchapprox.ops.linear.projection import Adapter, Projection, dense_projection, low_rank_adapter
from torchapprox.ops.runtime.snapshot import Unsupported

_MERGE = "merge the adapter before you patch, or use a plain LoRA"


class LayerReader:
    """Its methods raise `Unsupported`. What they return is valid for as long as the snapshot matches."""

    def __init__(self, block: nn.Module, snapshot: BlockSnapshot) -> None:
        self._block, self._snapshot = block, snapshot
        self._described: set[str] = set()

    def _setting(self, path: Any) -> Any:
        return self._snapshot.setting(self._block, path)

    def _module(self, path: str) -> Any:
        self._described.add(path)
        return self._snapshot.module(path)

    def _unknown(self, path: str) -> Unsupported:
        module = self._snapshot.modules[path]
        if hasattr(module, lora.BASE):
            return Unsupported(f"{path} has an adapter that is not a plain LoRA", _MERGE)
        return Unsupported(f"{path} is a {type(module).__name__}, which the native block does not know")

    def _parameter(self, module: nn.Module, name: str) -> Any:
        if name not in module._parameters and hasattr(module, name):
            raise Unsupported(f"a {name} is computed on each call")
        return self._snapshot.get(module._parameters, name)

    def _projection(self, path: str) -> Projection:
        layer = self._module(path)
        if hook_of(layer):
            raise Unsupported("accelerate places its weights")
        if type(layer) is ApproxLinear:
            self._setting(f"{path}._scheme")
            return projection_of(layer, self._snapshot)
        if lora.is_lora_linear(layer):
            return self._adapted(path)
        if stock_class(type(layer)) not in (nn.Linear, Conv1D):
            raise self._unknown(path)
        weight, bias = self._parameter(layer, "weight"), self._parameter(layer, "bias")
        return dense_projection(weight, bias, isinstance(layer, Conv1D), self._snapshot)

    def _siblings(self, paths: tuple[str, ...]) -> list[Projection]:
        """Layers that read the same rows. Neighbours with one basis share the prepared rows."""
        projections = [self._projection(path) for path in paths]
        bases = [
            "dense" if projection.dense else self._module(self._base_of(path))._scheme.basis_id
            for path, projection in zip(paths, projections, strict=True)
        ]
        for projection, (before, basis) in zip(projections[1:], itertools.pairwise(bases), strict=True):
            projection.shares_input = bool(basis) and basis == before
        return projections

    def _base_of(self, path: str) -> str:
        return f"{path}.{lora.BASE}" if lora.is_lora_linear(self._snapshot.module(path)) else path

    def _adapted(self, path: str) -> Projection:
        """The adapters' weights are read in place, so a step of training shows at once."""
        base = self._base_of(path)
        if self._base_of(base) != base:
            raise self._unknown(path)
        projection = self._projection(base)
        # The adapters that are not active do nothing.
        self._described.update(self._snapshot.within(path))
        found = [self._adapter(path, name, projection) for name in self._active_adapters(path)]
        adapters = self._snapshot.hold((Adapter * len(found))(*found))
        projection.adapter_count, projection.adapters = len(found), ctypes.addressof(adapters)
        return projection

    def _active_adapters(self, path: str) -> list[str]:
        active, disabled, merged = (
            self._snapshot.items(self._setting(f"{path}.{name}"))
            for name in (lora.ACTIVE, lora.DISABLED, lora.MERGED)
        )
        if not (isinstance(active, str | list) and isinstance(disabled, bool) and isinstance(merged, list)):
            raise self._unknown(path)
        if disabled and merged:
            raise Unsupported(f"{path} is about to unmerge its adapter")
        if disabled or merged:
            return []
        loaded = self._module(f"{path}.{lora.PARTS.down}")._modules
        return [name for name in ([active] if isinstance(active, str) else active) if name in loaded]

    def _adapter(self, path: str, name: str, projection: Projection) -> Adapter:
        down, up, dropout = (self._module(f"{path}.{part}.{name}") for part in lora.PARTS)
        tables = [self._setting(f"{path}.{each}") for each in (lora.SCALES, lora.VARIANTS)]
        if not all(type(table) is dict for table in tables):
            raise self._unknown(path)
        scale, variant = (self._snapshot.get(table, name) for table in tables)
        if not (
            variant is None
            and isinstance(scale, numbers.Real)
            and type(dropout) in (nn.Dropout, nn.Identity)
            and all(stock_class(type(each)) is nn.Linear and not hook_of(each) for each in (down, up))
            and all(self._parameter(each, "bias") is None for each in (down, up))
        ):
            raise self._unknown(path)
        weights = self._parameter(down, "weight"), self._parameter(up, "weight")
        return low_rank_adapter(*weights, float(scale), projection.layer, self._snapshot)
