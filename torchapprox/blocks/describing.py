"""Describes a block's modules to native code, or says why that cannot be done."""

import itertools
import numbers
from typing import Any

from torch import nn
from transformers.pytorch_utils import Conv1D

from torchapprox.blocks import activations
from torchapprox.blocks.family import Family
from torchapprox.blocks.parts import Parts, stock_class
from torchapprox.nn import ApproxLinear
from torchapprox.nn.shortcut import projection_of
from torchapprox.ops.linear.activation import ACTIVATIONS
from torchapprox.ops.linear.projection import Projection, checked_address, dense_projection
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import TYPES
from torchapprox.ops.transformer.block import NORMS, Block, Norm


def describe(block: nn.Module, family: Family, parts: Parts) -> Block:
    """Raises `Unsupported`. The result is good for as long as `parts` hold."""
    reader = _Reader(block, parts)
    described = Block()
    for role in ("attention", "feed_forward"):
        paths = getattr(family, f"{role}_in")
        getattr(described, f"{role}_in")[: len(paths)] = reader.siblings(paths)
        setattr(described, f"{role}_count", len(paths))
        setattr(described, f"{role}_out", reader.projection(getattr(family, f"{role}_out")))
    width = described.width = described.attention_out.layer.out_features
    size = described.head_size = reader.number(family.head_size, numbers.Integral)
    described.heads = described.attention_out.layer.in_features // size
    projected = sum(projection.layer.out_features for projection in described.attention_in)
    described.key_heads = (projected // size - described.heads) // 2
    described.scale = reader.number(family.scale, numbers.Real)
    described.norm_first = bool(parts.setting(block, family.norm_first))
    described.activation = reader.activation(family.activation)
    described.attention_norm = reader.norm(family.attention_norm, width)
    described.feed_forward_norm = reader.norm(family.feed_forward_norm, width)
    if family.head_norms:
        described.query_norm, described.key_norm = (reader.norm(path, size) for path in family.head_norms)
    reader.check_the_rest({*family.layers, *family.norms, family.activation})
    parts.check_code(block)
    reader.check_dropout()
    return described


class _Reader:
    def __init__(self, block: nn.Module, parts: Parts) -> None:
        self._block, self._parts, self._snapshot = block, parts, parts.snapshot

    def _setting(self, path: Any) -> Any:
        return self._parts.setting(self._block, path)

    def _foreign(self, path: str) -> Unsupported:
        module = self._parts.modules[path]
        if hasattr(module, "base_layer"):
            return Unsupported(f"{path} has an adapter")
        return Unsupported(f"{path} is a {type(module).__name__}, which the native block does not know")

    def _parameter(self, module: nn.Module, name: str) -> Any:
        if name not in module._parameters and hasattr(module, name):
            raise Unsupported(f"a {name} is computed on each call")
        return self._snapshot.get(module._parameters, name)

    def number(self, path: Any, kind: type, least: float = 1e-30) -> Any:
        value: Any = self._setting(path)
        if not isinstance(value, kind) or not value >= least:  # type: ignore[operator]
            raise Unsupported(f"{path} is {value!r}")
        return value

    def projection(self, path: str) -> Projection:
        layer = self._parts.module(path)
        if "_hf_hook" in vars(layer):
            raise Unsupported("accelerate places its weights")
        if type(layer) is ApproxLinear:
            self._setting(f"{path}._scheme")
            return projection_of(layer, self._snapshot)
        if stock_class(layer) not in (nn.Linear, Conv1D):
            raise self._foreign(path)
        weight, bias = self._parameter(layer, "weight"), self._parameter(layer, "bias")
        return dense_projection(weight, bias, isinstance(layer, Conv1D), self._snapshot)

    def siblings(self, paths: tuple[str, ...]) -> list[Projection]:
        projections = [self.projection(path) for path in paths]
        bases = [
            "dense" if projection.dense else self._parts.modules[path]._scheme.basis_id  # type: ignore[union-attr]
            for path, projection in zip(paths, projections, strict=True)
        ]
        for projection, (before, basis) in zip(projections[1:], itertools.pairwise(bases), strict=True):
            projection.shares_input = bool(basis) and basis == before
        return projections

    def activation(self, path: str) -> int:
        kind = activations.kind_of(self._parts.module(path))
        for name in ("approximate", "act"):
            if name in vars(self._parts.modules[path]):
                self._setting(f"{path}.{name}")
        if kind is None:
            raise self._foreign(path)
        return ACTIVATIONS.index(kind)

    def norm(self, path: str, width: int) -> Norm:
        module = self._parts.module(path)
        if type(module) is nn.LayerNorm and module.normalized_shape == (width,):
            kind, epsilon = "layer", "eps"
        elif type(module).__module__ == stock_class(self._block).__module__:
            kind, epsilon = "rms", "variance_epsilon"
        else:
            raise self._foreign(path)
        norm = Norm(NORMS.index(kind), epsilon=self.number(f"{path}.{epsilon}", numbers.Real, least=0))
        dtypes: Any = TYPES
        for name in ("weight", "bias")[: 2 if kind == "layer" else 1]:
            if (tensor := self._parameter(module, name)) is not None:
                setattr(norm, name, checked_address(tensor, (width,), dtypes, self._snapshot))
                norm.type, dtypes = TYPES[tensor.dtype], (tensor.dtype,)
        return norm

    def check_the_rest(self, described: set[str]) -> None:
        """What has no part to play must be dropout, or the family's own container of parts that do."""
        home = stock_class(self._block).__module__
        for path, module in self._parts.modules.items():
            holds_parts = any(other.startswith(f"{path}.") for other in described)
            known = stock_class(module).__module__ == home if holds_parts else type(module) is nn.Dropout
            if not (known or path in described):
                raise self._foreign(path)

    def check_dropout(self) -> None:
        rates, users = [], set()
        for path, module in {"": self._block, **self._parts.modules}.items():
            prefix = f"{path}." if path else ""
            for name, value in list(vars(module).items()):
                if isinstance(value, numbers.Real) and ("dropout" in name or name == "p"):
                    rates.append(self._setting(prefix + name))
                    users |= {prefix, prefix[: path.rfind(".") + 1]}  # attention reads its child's rate
        if any(rates) and any([self._setting(f"{prefix}training") for prefix in users]):  # noqa: C419  (reads all)
            raise Unsupported("it is in training mode, with dropout")
