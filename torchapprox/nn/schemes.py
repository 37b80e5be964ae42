"""The three ways in which a layer can store and apply its weight, behind one interface.

A layer's state is a dict of integer tensors. Floats are stored as their bits, so that casting a
model, or loading it in 16 bits, cannot change them.
"""

import abc
import hashlib
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchapprox.nn import online
from torchapprox.nn.fitting import factors
from torchapprox.nn.fitting.statistics import RowStatistics
from torchapprox.nn.header import SECOND_TERM, Header
from torchapprox.ops.linear import layout
from torchapprox.ops.linear.channels import broken_channels, dense_weight
from torchapprox.ops.linear.layout import RoundedWeight, as_bits, as_floats
from torchapprox.ops.linear.operator import int8_linear
from torchapprox.ops.linear.projection import Projection, rounded_projection
from torchapprox.ops.runtime.snapshot import Snapshot, Unsupported

State = Mapping[str, Tensor]

_INT8_COST = 1 / 3  # an int8 multiply-add's time over a float32 one's; the kernels reach 1/4 to 1/3


class Scheme(abc.ABC):
    """One way to store and apply a weight. It holds only settings, and is handed the state on each call.

    Weights are (out_features, in_features) in 32 or 16 bits, and input rows are float32 (m, in_features).
    """

    basis_id = ""  # equal in layers that can share a prepared input

    def __init__(self, header: Header) -> None:
        self.header = header
        self.features = header.in_features, header.out_features

    @abc.abstractmethod
    def spec(self) -> layout.Spec:
        """Each tensor's shape and dtype."""

    @abc.abstractmethod
    def fit(self, weights: Sequence[Tensor], statistics: RowStatistics | None) -> list[State]:
        """Returns one state for each weight. All the weights read the same input."""

    @abc.abstractmethod
    def apply(self, rows: Tensor, state: State, bias: Tensor | None) -> Tensor: ...

    @abc.abstractmethod
    def dense(self, state: State) -> Tensor: ...

    @abc.abstractmethod
    def cost(self) -> float:
        """The layer's arithmetic, as a fraction of the exact layer's."""

    def projection(self, state: State, bias: Tensor | None, snapshot: Snapshot) -> Projection:
        """The struct that native code reads for this layer. Only the default scheme has one."""
        raise Unsupported("a layer decomposes each call's input, or drops its residue")

    def adopt(self, state: State) -> None:
        """Validates a state before its first `apply`. Raises ValueError if `fit` could not produce it."""
        for name, (shape, dtype) in self.spec().items():
            tensor = state[name]
            if tensor.shape != shape or tensor.dtype != dtype:
                raise ValueError(f"{name} must be {dtype} {shape}, not {tensor.dtype} {tuple(tensor.shape)}")
            if dtype in (torch.int32, torch.int16) and not as_floats(tensor).isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity")


class RoundedResidue(Scheme):
    """The default: a fixed basis in floating point, and the residue product in int8."""

    def __init__(self, header: Header) -> None:
        super().__init__(header)
        if header.in_features > layout.WIDEST_INPUT:
            raise ValueError(
                f"an int8 layer takes at most {layout.WIDEST_INPUT} features, not {header.in_features}"
            )

    @staticmethod
    def _weight(state: State) -> RoundedWeight:
        return RoundedWeight(*[state[name] for name in RoundedWeight._fields])

    def spec(self) -> layout.Spec:
        spec = layout.weight_spec(
            *self.features, self.header.rank, self.header.mixed, self.header.config.bits
        )
        if self.header.head == SECOND_TERM:
            inner, outer = self.features
            spec |= {"second_codes": ((outer, inner), torch.int8), "second_scales": ((outer,), torch.int32)}
        return spec

    def fit(self, weights: Sequence[Tensor], statistics: RowStatistics | None) -> list[State]:
        header, states = self.header, []
        basis = factors.find_basis(weights, statistics, header.rank, header.config.seed)
        settings = header.bounded, header.config.seed, header.mixed, statistics, header.config.bits
        rounding = factors.Rounding(basis, *settings, large=factors.is_large(weights))
        for weight in weights:
            rounded = rounding(weight)
            states.append(state := rounded._asdict())
            if header.head == SECOND_TERM:
                state["second_codes"], state["second_scales"] = factors.second_term(weight, rounded)
        return list(states)

    def apply(self, rows: Tensor, state: State, bias: Tensor | None) -> Tensor:
        weight, bounded = self._weight(state), self.header.bounded
        return int8_linear(rows, weight, bias, self.features[1], bounded, self.basis_id)

    def projection(self, state: State, bias: Tensor | None, snapshot: Snapshot) -> Projection:
        settings = self.header.rank, self.header.bounded, self.header.mixed, self.header.config.bits
        return rounded_projection(self._weight(state), bias, self.features, *settings, snapshot)

    def dense(self, state: State) -> Tensor:
        return dense_weight(self._weight(state), *self.features)

    def cost(self) -> float:
        inner, outer = self.features
        return _INT8_COST + self.header.rank * (2 * inner + outer) / (inner * outer)

    def adopt(self, state: State) -> None:
        super().adopt(state)
        # Packed codes keep the bounds whatever their bits are.
        if self.header.config.bits == 8 and broken_channels(state["codes"], self.header.bounded).any():
            raise ValueError("codes lie outside the bounds that the kernels rely on")
        if self.header.siblings > 1:
            shared = torch.cat([state["input_scale"].flatten(), state["basis"].flatten()])
            self.basis_id = hashlib.sha256(shared.cpu().numpy().tobytes()).hexdigest()[:32]


class DroppedResidue(Scheme):
    """A low-rank layer: a fixed basis, with the residue product left out."""

    def spec(self) -> layout.Spec:
        (inner, outer), rank = self.features, self.header.rank
        return {"basis": ((inner, rank), torch.int32), "projected": ((rank, outer), torch.int32)}

    def fit(self, weights: Sequence[Tensor], statistics: RowStatistics | None) -> list[State]:
        balance, directions = factors.find_basis(
            weights, statistics, self.header.rank, self.header.config.seed
        )
        image = directions.T * balance
        return [
            {"basis": as_bits(directions / balance[:, None]), "projected": as_bits(image @ weight.float().T)}
            for weight in weights
        ]

    def apply(self, rows: Tensor, state: State, bias: Tensor | None) -> Tensor:
        coefficients = rows @ as_floats(state["basis"])
        return torch.nn.functional.linear(coefficients, as_floats(state["projected"]).T, bias)

    def dense(self, state: State) -> Tensor:
        return (as_floats(state["basis"]) @ as_floats(state["projected"])).T

    def cost(self) -> float:
        inner, outer = self.features
        return self.header.rank * (inner + outer) / (inner * outer)


class OnlineBasis(Scheme):
    """The published layer, for any method: each call decomposes its input."""

    @property
    def _method_and_rank(self) -> tuple[str, int]:
        return self.header.config.method, self.header.rank

    def _values(self, state: State) -> dict[str, Tensor]:
        return {name: as_floats(t) if t.dtype == torch.int32 else t for name, t in state.items()}

    def spec(self) -> layout.Spec:
        return {
            name: (shape, torch.int32 if dtype == torch.float32 else dtype)
            for name, (shape, dtype) in online.state_spec(self.features, *self._method_and_rank).items()
        }

    def fit(self, weights: Sequence[Tensor], statistics: RowStatistics | None) -> list[State]:
        settings = *self._method_and_rank, self.header.config.order, self.header.config.seed
        states = [online.fit_weight(weight.float().T, *settings) for weight in weights]
        return [{name: as_bits(t) if t.is_floating_point() else t for name, t in s.items()} for s in states]

    def apply(self, rows: Tensor, state: State, bias: Tensor | None) -> Tensor:
        config = self.header.config
        settings = *self._method_and_rank, config.order, config.seed
        return online.apply_weight(rows, self._values(state), bias, *settings, residue=config.residue)

    def dense(self, state: State) -> Tensor:
        return online.dense_weight(self._values(state), self.features, *self._method_and_rank).T.clone()

    def cost(self) -> float:
        share = online.arithmetic_share(*self.features, *self._method_and_rank)
        return share + _INT8_COST * (self.header.config.residue == "int8")

    def adopt(self, state: State) -> None:
        super().adopt(state)
        online.check_indices(state, self.features, *self._method_and_rank)


def scheme_for(header: Header) -> Scheme:
    if header.config.basis == "online":
        return OnlineBasis(header)
    return RoundedResidue(header) if header.config.residue == "int8" else DroppedResidue(header)
