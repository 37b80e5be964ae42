"""Keeps transformers' tables of tied weights consistent with the layers that are replaced."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from accelerate.utils import align_module_device, has_offloaded_params
from torch import nn
from transformers import PreTrainedModel

from torchapprox.compat.torch_internals import state_dict_hooks
from torchapprox.compat.transformers_internals import ACTIVE_TIES, DECLARED_TIES, declared_ties_resolve
from torchapprox.nn.embedding import ApproxEmbedding
from torchapprox.nn.loading import keep_tied
from torchapprox.nn.origin import origin_of, sharers, tie
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.structure import outermost_pretrained, plain_name
from torchapprox.patching.swap.edits import assign

_TABLES = DECLARED_TIES, ACTIVE_TIES
_DENSE_TABLES, _DEFERRED = "_torchapprox_dense_ties", "_torchapprox_deferred_ties"


def update_ties(model: nn.Module, undo: ExitStack) -> None:
    """Removes replaced weights from the tables. It starts from the dense model's, so it may be repeated."""
    parts = [part for part in model.modules() if isinstance(part, PreTrainedModel)]
    for part in parts:
        if _DENSE_TABLES not in vars(part):
            assign(vars(part), _DENSE_TABLES, {name: vars(part).get(name) for name in _TABLES}, undo)
        replaced = {
            f"{plain_name(name)}.weight": layer
            for name, layer in part.named_modules(remove_duplicate=False)
            if isinstance(layer, Replacement)
        }
        _leave_out(part, ACTIVE_TIES, set(replaced), set(), undo)
        # A head stays declared as tied to a dense table, which is how other libraries find it.
        heads = {name for name, layer in replaced.items() if _is_dense(origin_of(layer).embedding)}
        _leave_out(part, DECLARED_TIES, set(replaced), heads, undo)
        if not declared_ties_resolve(part):
            _leave_out(part, DECLARED_TIES, set(replaced), set(), undo)


def _is_dense(embedding: nn.Module | None) -> bool:
    return embedding is not None and not isinstance(embedding, Replacement)


def _dense_table(part: Any, table: str) -> Any:
    dense = vars(part)[_DENSE_TABLES][table]
    return getattr(type(part), table, None) if dense is None else dense


def _leave_out(part: Any, table: str, weights: set[str], targets_kept: set[str], undo: ExitStack) -> None:
    if isinstance(dense := _dense_table(part, table), dict):
        kept = {
            target: source
            for target, source in dense.items()
            if target in targets_kept or not any(re.match(f"{target}|{source}", name) for name in weights)
        }
        assign(vars(part), table, kept, undo)


def watch_dense_tables(model: nn.Module, undo: ExitStack) -> None:
    """Lets a replaced head follow its dense table when a state dict changes that alone."""
    for module in model.modules():
        is_dense_table = isinstance(module, nn.Embedding) and _is_dense(module)
        if is_dense_table and len(sharers(module)) > 1 and not follows_loads(module):
            undo.callback(module.register_load_state_dict_pre_hook(keep_tied).remove)


def follows_loads(table: nn.Module) -> bool:
    return any(hook is keep_tied for *_, hook in state_dict_hooks(table))


def has_edited_ties(model: nn.Module) -> bool:
    return any(_DENSE_TABLES in vars(part) for part in model.modules())


def _ties_of_replacements(model: PreTrainedModel) -> dict[str, str]:
    """The ties that the dense model would make and that involve a replaced weight, as {target: source}."""
    modules = _by_weight_name(model)
    replaced = {name for name, module in modules.items() if isinstance(module, Replacement)}
    with declaring_dense_ties(model), ExitStack() as undo:
        for part in model.modules():
            if isinstance(part, Replacement):  # patterns are matched against the parameters' names
                undo.enter_context(appearing_as_parameter(part))
        ties = model.get_expanded_tied_weights_keys(all_submodels=True)
    return {
        target: source
        for target, source in ties.items()
        if {target, source} & replaced and {target, source} <= modules.keys()
    }


@contextmanager
def declaring_dense_ties(model: nn.Module) -> Iterator[None]:
    """Has `model` declare the ties that the dense model does."""
    with ExitStack() as undo:
        for part in model.modules():
            if _DENSE_TABLES in vars(part):
                assign(vars(part), DECLARED_TIES, _dense_table(part, DECLARED_TIES), undo)
        yield


@contextmanager
def appearing_as_parameter(layer: Any) -> Iterator[None]:
    """Lists a replaced layer's weight in `named_parameters`, for code that looks it up there."""
    layer._parameters["weight"] = layer.weight
    try:
        yield
    finally:
        if isinstance(layer, Replacement):  # it may have become dense
            del layer._parameters["weight"]


def make_declared_ties(model: PreTrainedModel) -> None:
    """Does what `tie_weights` does in the dense model, wherever a replaced weight takes part."""
    _make_ties(model, _ties_of_replacements(model))


def defer_ties(model: PreTrainedModel, missing: set[str]) -> None:
    """Takes from a load's `missing` weights those that are tied to a rounded table.

    `make_deferred_ties` fills them, once the table's tensors are there and have been checked.
    """
    modules, deferred = _by_weight_name(model), vars(model).setdefault(_DEFERRED, {})
    for pair in _ties_of_replacements(model).items():
        for absent, present in (pair, pair[::-1]):
            if absent in missing and isinstance(modules[present], ApproxEmbedding):
                deferred[absent] = present
                missing.remove(absent)


def make_deferred_ties(model: PreTrainedModel) -> None:
    _make_ties(model, vars(model).pop(_DEFERRED, {}))


def _make_ties(model: nn.Module, ties: dict[str, str]) -> None:
    """Gives each target its source's weight."""
    modules = _by_weight_name(model)
    for target, source in ties.items():
        tie(modules[target], modules[source])
    update_ties(model, ExitStack())


def _by_weight_name(model: nn.Module) -> dict[str, nn.Module]:
    return {f"{name}.weight": module for name, module in model.named_modules(remove_duplicate=False)}


def restore_ties(part: PreTrainedModel) -> None:
    """Restores the dense model's tables, once no replaced layer is left."""
    for table, dense in vars(part).pop(_DENSE_TABLES, {}).items():
        vars(part).pop(table, None)
        if dense is not None:
            vars(part)[table] = dense


def adopt_ties(part: PreTrainedModel, dense: PreTrainedModel) -> None:
    """Records the tables of `dense`, a model of the same config, as the ones to restore."""
    vars(part)[_DENSE_TABLES] = {name: vars(dense).get(name) for name in _TABLES}


def declared_embeddings(model: PreTrainedModel) -> dict[nn.Module, nn.Module]:
    """Maps each layer that the config ties to an embedding to that embedding. It needs no weights."""
    modules = _by_weight_name(model)
    pairs = [
        (modules.get(target), modules.get(source))
        for target, source in getattr(model, ACTIVE_TIES, {}).items()
    ]
    return {
        layer: embedding
        for pair in pairs
        for layer, embedding in (pair, pair[::-1])
        if layer is not None and isinstance(embedding, nn.Embedding)
    }


def shared_embeddings(model: nn.Module) -> dict[nn.Module, nn.Module]:
    """For each module whose weight is an embedding's, the first such embedding."""
    modules = [module for module in model.modules() if module._parameters.get("weight") is not None]
    owners = {
        id(each._parameters["weight"]): each for each in modules[::-1] if isinstance(each, nn.Embedding)
    }
    shared: dict[nn.Module, nn.Module] = {
        each: owners[key] for each in modules if (key := id(each._parameters["weight"])) in owners
    }
    for part in outermost_pretrained(model):
        for layer, embedding in declared_embeddings(part).items():
            if layer not in shared and _offloaded_alike(layer, embedding):
                shared[layer] = embedding
    return shared


def _offloaded_alike(first: Any, second: Any) -> bool:
    """Whether two modules, at least one of them offloaded, have equal weights.

    Offloading separates tied weights, and the config's word is not enough, so their values are compared.
    """
    if isinstance(first, Replacement) or isinstance(second, Replacement):
        return False
    if not (has_offloaded_params(first) or has_offloaded_params(second)):
        return False
    with align_module_device(first, "cpu"), align_module_device(second, "cpu"):
        return torch.equal(first.weight, second.weight)
