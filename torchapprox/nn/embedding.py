"""`ApproxEmbedding`, an embedding table in 8 bits. It is stored as a linear layer's weight is.

A tied output head and its table can therefore hold the very same tensors.
"""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.nn.building import build
from torchapprox.nn.config import LayerConfig
from torchapprox.nn.header import Header
from torchapprox.nn.lazy_weight import EDITED
from torchapprox.nn.origin import Origin, make_dense
from torchapprox.nn.replacement import Replacement, zeros
from torchapprox.nn.schemes import RoundedResidue, Scheme, State, scheme_for
from torchapprox.ops.linear.channels import dense_rows
from torchapprox.ops.linear.layout import RANK_STEP, RoundedWeight
from torchapprox.ops.runtime.precision import without_autocast


class ApproxEmbedding(Replacement, nn.Embedding):  # type: ignore[override]
    """Rebuilds each row that is looked up. Build one with `from_table`."""

    @staticmethod
    @torch.inference_mode(False)
    def from_table(table: nn.Embedding, seed: int = 0, like: Replacement | None = None) -> "ApproxEmbedding":
        """Rounds `table`, or shares the tensors of `like`, which stands for the same weight."""
        if like is not None:
            header = dataclasses.replace(like._scheme.header, bias=False)
            return _standing_for(table, header, like._state())
        # No sums are taken of its codes, so they need no bounds.
        return _standing_for(
            table, *build([table], LayerConfig(k=RANK_STEP, seed=seed), None, bounded=False)[0]
        )

    @staticmethod
    def empty(
        table: nn.Embedding, header: Header, device: torch.device | str, dtype: torch.dtype
    ) -> "ApproxEmbedding":
        """A table of zeros with the tensors that `header` implies, for a loader to fill."""
        return _standing_for(table, header, zeros(header, device), dtype)

    def _hold(self, scheme: Scheme, state: State) -> None:
        if not can_be_table(scheme.header):
            raise ValueError("an embedding table must be in 8 bits, with no other terms")
        super()._hold(scheme, state)

    def _state(self) -> State:
        """A subclass may have other buffers."""
        return {name: t for name in RoundedWeight._fields if (t := self._buffers.get(name)) is not None}

    def extra_repr(self) -> str:
        return nn.Embedding.extra_repr(self)

    def reset_parameters(self) -> None:
        make_dense(self, EDITED)
        self.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        if input.dtype not in (torch.int32, torch.int64):
            raise RuntimeError(f"an embedding takes indices of int32 or int64, not {input.dtype}")
        with without_autocast(input):
            ids = input.reshape(-1).long()
            rows = dense_rows(RoundedWeight(**self._state()), ids, self.in_features, self.out_features)
        return rows.to(self._dtype).view(*input.shape, self.in_features)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return new_table, (vars(type(self)).get("stock_class", nn.Embedding),), self.__getstate__()


def can_be_table(header: Header) -> bool:
    return isinstance(scheme_for(header), RoundedResidue) and header.config.bits == 8 and not header.head


def lenders(model: nn.Module) -> dict[str, str]:
    """For each table that is one copy with a head or with an earlier table, the name of that module."""
    modules = dict(model.named_modules(remove_duplicate=False))
    tables = {name: each for name, each in modules.items() if isinstance(each, ApproxEmbedding)}
    owners = {
        name: each for name, each in modules.items() if isinstance(each, Replacement) and name not in tables
    }
    found = {}
    for name, table in tables.items():
        if lender := next((other for other, module in owners.items() if has_tensors_of(module, table)), None):
            found[name] = lender
        else:
            owners[name] = table
    return found


def has_tensors_of(module: Replacement, table: ApproxEmbedding) -> bool:
    """Values are compared too, since moving a model to another device separates shared tensors."""
    theirs, ours = module._state(), table._state()
    if theirs.keys() != ours.keys() or module.out_features != table.out_features:
        return False
    pairs = [(theirs[name], ours[name]) for name in ours]
    return all(a is b or (a.device == b.device and not a.is_meta and torch.equal(a, b)) for a, b in pairs)


@functools.cache
def _class_for(stock: Any) -> type[ApproxEmbedding]:
    """A subclass of `nn.Embedding` keeps its own `forward`, whose call of `super().forward` comes to ours."""
    if stock is nn.Embedding:
        return ApproxEmbedding
    return type(f"Approx{stock.__name__}", (stock, ApproxEmbedding), {"stock_class": stock})


def new_table(stock: Any) -> ApproxEmbedding:
    """Pickles name this function, because a class from `_class_for` cannot be imported."""
    return object.__new__(_class_for(stock))


def _standing_for(
    table: nn.Embedding, header: Header, state: State, dtype: torch.dtype | None = None
) -> ApproxEmbedding:
    ours = new_table(type(table))
    ours._start(header, state, None, dtype or table.weight.dtype)
    vars(ours).update(Origin.of(table).attributes)
    for name, buffer in table._buffers.items():
        ours.register_buffer(name, buffer, persistent=name in table.state_dict())
    return ours.train(table.training)
