"""The settings of one layer."""

import dataclasses
import math
import numbers
from typing import Any, TypeVar

from torchapprox.decompositions.registry import METHODS, component_count
from torchapprox.ops.linear.layout import BITS, RANK_STEP

DEFAULT_RANK = 16
PACKED_RANK = 8  # under 8 bits; more directions would gain less than their bytes do as codes
_WIDTH_OF_A_RANK_STEP = 128
_DEFAULT_PUBLISHED_S = 10

_Config = TypeVar("_Config", bound="LayerConfig")


def _one_of(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) < 2**62:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return int(value) if isinstance(value, numbers.Integral) else float(value)


@dataclasses.dataclass
class LayerConfig:
    """How a layer approximates its product. The default is causal, and treats each row on its own.

    Attributes:
        method: the decomposition. Any but "svd" implies `basis="online"`.
        k: the number of components, by default 16, or 8 with fewer `bits`. A narrow convolution has fewer.
        s: the paper's way to give `k`, as ⌈s·log2(in_features)⌉.
        order: 1 for the first-order product; 0, with an online basis, for the components' product alone.
        residue: "int8" keeps the product of the residues, rounded; "drop" leaves it out.
        basis: "calibrated" fixes the directions when the layer is built. "online" decomposes each call's
            input, which mixes its rows: such a layer is not causal.
        tol: a budget for the layer's relative error. The layer takes the cheapest setting that meets it.
        seed: for every random choice.
        bits: 4, 5 or 8, for each weight of the residue. Under `tol` or a budget, the fewest allowed.
    """

    method: str = "svd"
    k: int | None = None
    s: float | None = None
    order: int = 1
    residue: str = "int8"
    basis: str = "calibrated"
    tol: float | None = None
    seed: int = 0
    bits: int = dataclasses.field(default=8, kw_only=True)

    def __post_init__(self) -> None:
        _one_of("method", self.method, METHODS)
        _one_of("order", self.order, (0, 1))
        _one_of("residue", self.residue, ("int8", "drop"))
        _one_of("basis", self.basis, ("calibrated", "online"))
        _one_of("bits", self.bits, BITS)
        if self.k is not None and self.s is not None:
            raise ValueError("give k or s, not both")
        self.k = None if self.k is None else _integer("k", self.k, 1)
        self.s = None if self.s is None else positive_number("s", self.s)
        self.tol = None if self.tol is None else positive_number("tol", self.tol)
        self.seed = _integer("seed", self.seed, 0)
        if self.method != "svd":
            self.basis = "online"
        if self.method == "sampling":
            self.residue = "drop"  # sampling has no residue
        if self.order == 0 and (self.basis, self.residue) != ("online", "drop"):
            raise ValueError("order=0 needs basis='online' and residue='drop', as first_order(order=0) sets")
        if self.bits != 8 and (self.basis, self.residue) != ("calibrated", "int8"):
            raise ValueError(f"bits={self.bits} needs the default layer: only it stores a rounded residue")

    @classmethod
    def first_order(
        cls: type[_Config], s: float | None = None, *, k: int | None = None, method: str = "svd", **more: Any
    ) -> _Config:
        """The layer as published: each call's input is decomposed, and the residue product is dropped.

        It is not causal, because all the rows of a call share one decomposition, and it is accurate only
        on low-rank input, such as text that repeats. With no `s`, `k` or `tol`, s is 10.
        """
        if s is None and k is None and more.get("tol") is None:
            s = _DEFAULT_PUBLISHED_S
        return cls(**{"method": method, "s": s, "k": k, "residue": "drop", "basis": "online", **more})

    def components(self, in_features: int, conv_channels: int | None = None) -> int:
        """`k` for a layer of this width, or for a convolution with so many output channels."""
        default = DEFAULT_RANK if self.bits == 8 else PACKED_RANK
        if conv_channels is not None:  # in a narrow one, more directions would take longer than the product
            steps = min(in_features, conv_channels) // _WIDTH_OF_A_RANK_STEP
            default = min(default, RANK_STEP * max(steps, 1))
        wanted = component_count(self.s, in_features) if self.s else self.k or default
        return max(1, min(wanted, in_features))


def layer_settings(config: LayerConfig, **changes: Any) -> LayerConfig:
    """A plain copy of the layer's own fields, whatever a subclass has added."""
    fields = {field.name: getattr(config, field.name) for field in dataclasses.fields(LayerConfig)}
    return LayerConfig(**{**fields, **changes})
