"""Turns a block's modules into the structs that native code reads, or says why that cannot be done."""

import ctypes
import math
import numbers
from typing import Any

from torch import nn

from torchapprox.blocks.families import tables
from torchapprox.blocks.guards.hooks import is_override
from torchapprox.blocks.guards.stock_code import method_names
from torchapprox.blocks.modules import activations
from torchapprox.blocks.plan.layers import LayerReader
from torchapprox.blocks.plan.snapshot import BlockSnapshot
from torchapprox.compat.model_code import EXPERT_SETTINGS, KERNEL_FUNCTIONS
from torchapprox.nn.attention import SplitAttention
from torchapprox.ops.linear.activation import ACTIVATIONS
from torchapprox.ops.linear.projection import checked_address, dense_projection
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import TYPES
from torchapprox.ops.transformer.sublayer import (
    ATTENTION,
    EXPERTS,
    FEED_FORWARD,
    NORMS,
    Expert,
    Norm,
    Sublayer,
)


def describe(block: nn.Module, table: tables.Block, snapshot: BlockSnapshot) -> list[Sublayer]:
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


class _Reader(LayerReader):
    def __init__(self, block: nn.Module, table: tables.Block, snapshot: BlockSnapshot) -> None:
        super().__init__(block, snapshot)
        self._table, self._file = table, type(block).__module__

    def sublayer(self, table: tables.Branch) -> Sublayer:
        sublayer = Sublayer()
        if isinstance(table, tables.SelfAttention) and table.is_torch:
            self._check_torch_attention(table.module)
        if isinstance(table, tables.Experts):
            self._experts(table, sublayer)
        elif isinstance(table, tables.Layers):
            self._layers(table.inputs, table.output, sublayer)
            sublayer.width = sublayer.output.layer.out_features
        place = "norm_before" if self._setting(table.norm_first) else "norm_after"
        setattr(sublayer, place, self._norm(table.norm, sublayer.width))
        sublayer.norm_branch = self._norm(table.branch_norm, sublayer.width)
        sublayer.branch_scale = self._number(table.branch_scale, numbers.Real, least=-math.inf)
        if path := next((path for path in table.unset if self._setting(path) is not None), None):
            raise Unsupported(f"{path} is set")
        if isinstance(table, tables.SelfAttention):
            self._attention(table, sublayer)
        elif isinstance(table, tables.FeedForward):
            sublayer.kind, sublayer.activation = FEED_FORWARD, self._activation(table.activation)
        elif not sublayer.norm_before.kind:
            raise Unsupported("its experts have no norm")
        return sublayer

    def _layers(self, inputs: tuple[str, ...], output: str, into: Sublayer | Expert) -> Any:
        into.inputs[: len(inputs)] = self._siblings(inputs)
        into.input_count, into.output = len(inputs), self._projection(output)
        return into

    def _experts(self, table: tables.Experts, sublayer: Sublayer) -> None:
        """The router is read where it lies, and stays exact."""
        router, stack = self._module(table.router), self._module(table.experts)
        if type(router).__module__ != self._file or list(router._parameters) != ["weight"]:
            raise self._unknown(table.router)
        if not all(name in stack._modules for name in table.stacks):
            raise Unsupported(f"{table.experts} is not split into replaced layers")
        if any(
            self._setting(f"{table.experts}.{name}") is not plain for name, plain in EXPERT_SETTINGS.items()
        ):
            raise Unsupported(f"{table.experts} are not plain gated experts")
        routers = [dense_projection(self._parameter(router, "weight"), None, False, self._snapshot)]
        sublayer.kind, sublayer.width = EXPERTS, routers[0].layer.in_features
        sublayer.activation = self._activation(f"{table.experts}.act_fn")
        sublayer.chosen_experts = self._number(f"{table.router}.top_k", numbers.Integral)
        sublayer.renormalises = bool(self._setting(table.renormalises))
        for name in table.stacks:
            self._module(f"{table.experts}.{name}")
        paths = table.paths(routers[0].layer.out_features)
        found = [self._layers(tuple(inputs), output, Expert()) for *inputs, output in paths]
        if table.shared:
            routers.append(self._projection(table.shared_gate))
            if self._activation(table.shared.activation) != sublayer.activation:
                raise Unsupported("its shared expert has another activation")
        sublayer.input_count, sublayer.inputs[: len(routers)] = len(routers), routers
        sublayer.experts = ctypes.addressof(self._snapshot.hold((Expert * len(found))(*found)))

    def _attention(self, table: tables.SelfAttention, sublayer: Sublayer) -> None:
        sublayer.kind = ATTENTION
        sublayer.head_size = size = self._number(table.head_size, numbers.Integral)
        sublayer.heads = sublayer.output.layer.in_features // size
        projected = sum(outputs for _, outputs in sublayer.shapes()[:-1])
        sublayer.key_heads = (projected // size - sublayer.heads) // 2
        sublayer.scale = size**-0.5 if table.scale is None else self._number(table.scale, numbers.Real)
        if self._setting(table.soft_cap) is not None:
            sublayer.soft_cap = self._number(table.soft_cap, numbers.Real)
        sublayer.interleaved, sublayer.rotates = table.interleaved, bool(self._setting(table.rotates))
        if table.is_torch:
            self._add_input_bias(self._module(table.module), sublayer)
        if table.head_norms:
            sublayer.norms_span_heads = table.norms_span_heads
            heads = (sublayer.heads, sublayer.key_heads) if table.norms_span_heads else (1, 1)
            widths = (count * size for count in heads)
            sublayer.query_norm, sublayer.key_norm = map(self._norm, table.head_norms, widths)

    def _check_torch_attention(self, path: str) -> None:
        if not isinstance(module := self._module(path), SplitAttention):
            raise Unsupported(f"{path} is not torch's attention with replaced layers")
        has_bias = self._snapshot.get(module._parameters, "bias_k") is not None
        if has_bias or self._setting(f"{path}.add_zero_attn"):
            raise Unsupported(f"{path} adds a key of its own")

    def _add_input_bias(self, module: nn.Module, sublayer: Sublayer) -> None:
        """Each input layer reads its third of the module's bias in place."""
        if (bias := self._parameter(module, "in_proj_bias")) is None:
            return
        layers = [each.layer for each in sublayer.inputs]
        if any(layer.bias for layer in layers):
            raise Unsupported("a layer of its attention has a second bias")
        address = checked_address(bias, (sum(layer.out_features for layer in layers),), TYPES, self._snapshot)
        for layer in layers:
            layer.bias, layer.bias_type = address, TYPES[bias.dtype]
            address += layer.out_features * bias.itemsize

    def _number(self, path: Any, kind: type, least: float = 1e-30) -> Any:
        value: Any = self._setting(path)
        if not isinstance(value, kind) or not value >= least:  # type: ignore[operator]
            raise Unsupported(f"{path} is {value!r}")
        return value

    def _activation(self, path: str) -> int:
        if path in ACTIVATIONS:
            return ACTIVATIONS.index(path)
        if "." not in path and (function := self._setting(path)) is not None:
            self._described.add(path)  # it hides any module of that name
            if (kind := activations.name_of(function)) is None:
                raise Unsupported(f"{path} is a function that the native block does not know")
            return ACTIVATIONS.index(kind)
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
        ancestors = {path[:at] for path in self._described for at, mark in enumerate(path) if mark == "."}
        for path, module in self._snapshot.modules.items():
            kind, is_own = type(module), type(module).__module__ == self._file
            if path in ancestors:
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
                if isinstance(value, numbers.Real) and ("drop" in name or name in ("p", "jitter_noise")):
                    rates.append(self._setting(prefix + name))
                    users |= {prefix, prefix[: path.rfind(".") + 1]}  # attention reads its child's rate
        if any(rates):
            training = [self._setting(f"{prefix}training") for prefix in users]
            if any(training):
                raise Unsupported("it is in training mode, with dropout", "call model.eval()")
