"""Turns a block's modules into the structs that native code reads, or says why that cannot be done."""

import itertools
import math
import numbers
from typing import Any

from torch import nn
from transformers.pytorch_utils import Conv1D

from torchapprox.blocks import activations, family
from torchapprox.blocks.hooks import is_override
from torchapprox.blocks.snapshot import BlockSnapshot
from torchapprox.blocks.stock_code import method_names
from torchapprox.blocks.subclasses import stock_class
from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.compat.model_code import KERNEL_FUNCTIONS
from torchapprox.nn import ApproxLinear
from torchapprox.nn.shortcut import projection_of
from torchapprox.ops.linear.activation import ACTIVATIONS
from torchapprox.ops.linear.projection import Projection, checked_address, dense_projection
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import TYPES
from torchapprox.ops.transformer.sublayer import ATTENTION, FEED_FORWARD, NORMS, Norm, Sublayer


def describe(block: nn.Module, table: family.Block, snapshot: BlockSnapshot) -> list[Sublayer]:
    """Raises `Unsupported`. The result is valid for as long as the snapshot matches the block."""
    reader = _Reader(block, table, snapshot)
    sublayers = [reader.sublayer(each) for each in table.sublayers]
    for sublayer in sublayers:
        sublayer.check_widths(sublayers[0].width)
    reader.check_other_modules()
    reader.check_own_methods()
    reader.check_dropout()
    reader.check_dtypes()
    return sublayers


class _Reader:
    def __init__(self, block: nn.Module, table: family.Block, snapshot: BlockSnapshot) -> None:
        self._block, self._table, self._snapshot = block, table, snapshot
        self._file = type(block).__module__
        self._described: set[str] = set()

    def sublayer(self, table: family.Sublayer) -> Sublayer:
        sublayer = Sublayer(input_count=len(table.inputs))
        sublayer.inputs[: len(table.inputs)] = self._siblings(table.inputs)
        sublayer.output = self._projection(table.output)
        sublayer.width = sublayer.output.layer.out_features
        place = "norm_before" if self._setting(table.norm_first) else "norm_after"
        setattr(sublayer, place, self._norm(table.norm, sublayer.width))
        sublayer.norm_branch = self._norm(table.branch_norm, sublayer.width)
        sublayer.branch_scale = self._number(table.branch_scale, numbers.Real, least=-math.inf)
        if isinstance(table, family.Attention):
            self._attention(table, sublayer)
        elif isinstance(table, family.FeedForward):
            sublayer.kind, sublayer.activation = FEED_FORWARD, self._activation(table.activation)
        return sublayer

    def _attention(self, table: family.Attention, sublayer: Sublayer) -> None:
        sublayer.kind = ATTENTION
        sublayer.head_size = size = self._number(table.head_size, numbers.Integral)
        sublayer.heads = sublayer.output.layer.in_features // size
        projected = sum(outputs for _, outputs in sublayer.shapes()[:-1])
        sublayer.key_heads = (projected // size - sublayer.heads) // 2
        sublayer.scale = size**-0.5 if table.scale is None else self._number(table.scale, numbers.Real)
        if self._setting(table.soft_cap) is not None:
            sublayer.soft_cap = self._number(table.soft_cap, numbers.Real)
        sublayer.interleaved, sublayer.rotates = table.interleaved, bool(self._setting(table.rotates))
        if table.head_norms:
            sublayer.norms_span_heads = table.norms_span_heads
            heads = (sublayer.heads, sublayer.key_heads) if table.norms_span_heads else (1, 1)
            widths = (count * size for count in heads)
            sublayer.query_norm, sublayer.key_norm = map(self._norm, table.head_norms, widths)

    def _setting(self, path: Any) -> Any:
        return self._snapshot.setting(self._block, path)

    def _number(self, path: Any, kind: type, least: float = 1e-30) -> Any:
        value: Any = self._setting(path)
        if not isinstance(value, kind) or not value >= least:  # type: ignore[operator]
            raise Unsupported(f"{path} is {value!r}")
        return value

    def _module(self, path: str) -> Any:
        self._described.add(path)
        return self._snapshot.module(path)

    def _unknown(self, path: str) -> Unsupported:
        module = self._snapshot.modules[path]
        if hasattr(module, "base_layer"):
            return Unsupported(f"{path} has an adapter")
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
        if stock_class(type(layer)) not in (nn.Linear, Conv1D):
            raise self._unknown(path)
        weight, bias = self._parameter(layer, "weight"), self._parameter(layer, "bias")
        return dense_projection(weight, bias, isinstance(layer, Conv1D), self._snapshot)

    def _siblings(self, paths: tuple[str, ...]) -> list[Projection]:
        """Layers that read the same rows. Neighbours with one basis share the prepared rows."""
        projections = [self._projection(path) for path in paths]
        bases = [
            "dense" if projection.dense else self._module(path)._scheme.basis_id
            for path, projection in zip(paths, projections, strict=True)
        ]
        for projection, (before, basis) in zip(projections[1:], itertools.pairwise(bases), strict=True):
            projection.shares_input = bool(basis) and basis == before
        return projections

    def _activation(self, path: str) -> int:
        if path in ACTIVATIONS:
            return ACTIVATIONS.index(path)
        module = self._module(path)
        for name in vars(module).keys() & activations.SETTINGS:
            self._setting(f"{path}.{name}")
        if (kind := activations.kind_of(module)) is None:
            raise self._unknown(path)
        return ACTIVATIONS.index(kind)

    def _norm(self, path: str | None, width: int) -> Norm:
        if path is None or type(module := self._module(path)) is nn.Identity:
            return Norm()
        if type(module) is nn.LayerNorm and self._setting(f"{path}.normalized_shape") == (width,):
            kind, names = "layer", ["weight", "bias"]
        elif type(module).__module__ == self._file and len(module._parameters) == 1:
            kind, names = self._table.rms_kind, list(module._parameters)
        else:
            raise self._unknown(path)
        norm = Norm(NORMS.index(kind))
        if kind != "scale_only":
            epsilon = "eps" if "eps" in vars(module) else "variance_epsilon"
            norm.epsilon = self._number(f"{path}.{epsilon}", numbers.Real, least=0)
        dtypes: Any = TYPES
        for field, name in zip(("weight", "bias"), names, strict=False):
            if (tensor := self._parameter(module, name)) is not None:
                setattr(norm, field, checked_address(tensor, (width,), dtypes, self._snapshot))
                norm.type, dtypes = TYPES[tensor.dtype], (tensor.dtype,)
        return norm

    def check_other_modules(self) -> None:
        """A module that the table does not name must do nothing, or be a container of named ones."""
        for path, module in self._snapshot.modules.items():
            kind, is_own = type(module), type(module).__module__ == self._file
            if any(other.startswith(f"{path}.") for other in self._described):
                known = is_own or kind is nn.ModuleList
            else:
                known = kind in (nn.Dropout, nn.Identity) or (is_own and path in self._table.dropouts)
            if not (known or path in self._described):
                raise self._unknown(path)

    def check_dtypes(self) -> None:
        paths = self._table.one_dtype
        for path in paths:
            self._setting(f"{path}._dtype")  # casting a replaced layer changes only this
        if len({self._module(path).weight.dtype for path in paths}) > 1:
            raise Unsupported(f"{paths[-1]} has another dtype than {paths[0]}")

    def check_own_methods(self) -> None:
        """Methods that were set on one module. Those of its class are checked in `stock_code`."""
        for path, module in {"": self._block, **self._snapshot.modules}.items():
            # A `forward` on the block itself has already run by the time that the block's class is asked.
            for name in vars(module).keys() & method_names(type(module))[0 if path else 1 :]:
                if is_override(module, name, self._setting(f"{path}.{name}".lstrip("."))):
                    raise Unsupported(f"{path or 'the block'} has a {name} of its own")
            for name, function in vars(module).get(KERNEL_FUNCTIONS, {}).items():
                if self._snapshot.get(vars(function), "forward") is not None:
                    raise Unsupported(f"{path} has another kernel for {name}")

    def check_dropout(self) -> None:
        """Training mode matters only to modules with a dropout rate, so only their flags are read."""
        rates, users = [], set()
        for path, module in {"": self._block, **self._snapshot.modules}.items():
            prefix = f"{path}." if path else ""
            for name, value in list(vars(module).items()):
                if isinstance(value, numbers.Real) and ("drop" in name or name == "p"):
                    rates.append(self._setting(prefix + name))
                    users |= {prefix, prefix[: path.rfind(".") + 1]}  # attention reads its child's rate
        if any(rates):
            training = [self._setting(f"{prefix}training") for prefix in users]
            if any(training):
                raise Unsupported("it is in training mode, with dropout")
