"""Chooses and rounds a model's embedding tables."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from accelerate.utils import align_module_device
from torch import nn

from torchapprox.nn.embedding import ApproxEmbedding, can_be_table
from torchapprox.nn.origin import origin_of
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.select.selection import adapter_layers, altered, excluded, saved_by_others
from torchapprox.patching.select.weight_readers import code_reads_table
from torchapprox.patching.structure import plain_name
from torchapprox.patching.swap.ties import shared_embeddings

# A smaller table, such as one of positions, saves too little for its error.
_FEWEST_ROWS, _NARROWEST = 4096, 64


class Tables:
    """The tables that a patch may round. `left` says, by name, why other large ones stay exact."""

    def __init__(self, model: nn.Module, config: ApproxConfig) -> None:
        self._seed, self._names = config.seed, {module: name for name, module in model.named_modules()}
        self._rounded: dict[nn.Module, ApproxEmbedding] = {}
        self.left: dict[str, str] = {}
        # By its first table, all the modules that share one weight.
        self._groups: dict[Any, list[nn.Module]] = defaultdict(list)
        if not config.embeddings:
            return
        for module, table in shared_embeddings(model).items():
            if _is_large(table):
                self._groups[table].append(module)
        for module in model.modules():
            if isinstance(module, Replacement) and origin_of(module).embedding in self._groups:
                self._groups[origin_of(module).embedding].append(module)
        adapters = adapter_layers(model)
        for first, group in list(self._groups.items()):
            reasons = (_unsafe(model, self._names[each], config, each in adapters) for each in group)
            if reason := next(filter(None, reasons), None):
                self.left[self._names[first]] = reason
                del self._groups[first]

    def __contains__(self, module: object) -> bool:
        """Whether `module` holds a weight that is to be rounded as a table."""
        return any(module in group for group in self._groups.values())

    def rounded(self, layers: Mapping[str, Replacement]) -> tuple[dict[str, Replacement], dict[str, str]]:
        """The tables that go with these replaced layers, and why the others are left."""
        tables: dict[str, Replacement] = {}
        left = dict(self.left)
        for first, group in self._groups.items():
            heads = [self._names[each] for each in group if not isinstance(each, nn.Embedding)]
            if exact := [name for name in heads if name not in layers]:
                left[self._names[first]] = f"shares its weight with {exact[0]}, which is not replaced with it"
                continue
            fitting = (layers[name] for name in heads if can_be_table(layers[name]._scheme.header))
            owner = next(fitting, None) or self._round(first)
            for table in (each for each in group if isinstance(each, nn.Embedding)):
                tables[self._names[table]] = ApproxEmbedding.from_table(table, like=owner)
        return tables, left

    def _round(self, table: nn.Embedding) -> ApproxEmbedding:
        if table not in self._rounded:
            try:
                with align_module_device(table):
                    self._rounded[table] = ApproxEmbedding.from_table(table, self._seed)
            except ValueError as error:
                raise ValueError(f"cannot replace {self._names[table]}: {error}") from error
        return self._rounded[table]


def _is_large(table: Any) -> bool:
    return (
        table.weight.ndim == 2 and len(table.weight) >= _FEWEST_ROWS and table.weight.shape[1] >= _NARROWEST
    )


def _unsafe(model: nn.Module, name: str, config: ApproxConfig, in_adapter: bool) -> str | None:
    table: Any = model.get_submodule(name)
    if not isinstance(table, nn.Embedding):
        return None  # a head, which is judged as a layer
    parent = model.get_submodule(name.rpartition(".")[0])
    if reason := (
        excluded(plain_name(name), config)
        or saved_by_others(name, parent, True, in_adapter)
        or altered(table)
    ):
        return reason
    if table.max_norm is not None:
        return "it rescales its rows when it runs"
    if table._modules or len(table._parameters) > 1:
        return "it is more than a table"
    if code_reads_table(model, name):
        return "the model computes with its whole weight"
    return None
