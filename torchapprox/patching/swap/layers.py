"""Put replacements in their layers' places, in a way that can be undone."""

from collections.abc import Mapping
from contextlib import ExitStack

import torch
from accelerate.hooks import AlignDevicesHook, add_hook_to_module
from torch import nn

from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.compat.torch_internals import CALL_HOOKS
from torchapprox.nn import ApproxConv, ApproxLinear
from torchapprox.nn.embedding import ApproxEmbedding
from torchapprox.nn.header import Header
from torchapprox.nn.origin import Origin, origin_of, set_origin, sharers
from torchapprox.nn.patches import CONV_TYPES
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.structure import holds_replacements, output_heads, running_device
from torchapprox.patching.swap.edits import assign
from torchapprox.patching.swap.ties import shared_embeddings, update_ties, watch_dense_tables

_FUSED_PATH = "_torchapprox_fused_path"


def swap(
    model: nn.Module,
    replacements: Mapping[str, Replacement],
    undo: ExitStack,
    embeddings: Mapping[nn.Module, nn.Module] | None = None,
) -> None:
    """Replace the named layers wherever `model` holds them. Closing `undo` puts everything back.

    `embeddings` says which layers are tied to which, for a model whose weights are not there to show it.
    """
    by_original = {model.get_submodule(name): layer for name, layer in replacements.items()}
    heads, embeddings = output_heads(model), shared_embeddings(model) if embeddings is None else embeddings
    others_trained = any(
        parameter.requires_grad
        for module in model.modules()
        for name, parameter in module.named_parameters(recurse=False)
        if name != "weight" or module not in by_original
    )
    for original, layer in by_original.items():
        table = embeddings.get(original)
        if isinstance(original, nn.Embedding):
            for head in sharers(original)[1:]:  # those that were replaced earlier
                assign(vars(origin_of(head)), "embedding", layer, undo)
            origin = Origin.of(original)
            origin.twins = tuple(
                by_original[each] for each in _twins(original, embeddings) if each in by_original
            )
        else:
            origin = Origin.of(
                original, original in heads or table is not None, table and by_original.get(table, table)
            )
        origin.others_trained = others_trained
        set_origin(layer, origin)
        _inherit(layer, original, undo)
    for parent in list(model.modules()):
        for name, child in list(parent._modules.items()):
            if child in by_original:
                assign(parent._modules, name, by_original[child], undo)
    update_ties(model, undo)
    watch_dense_tables(model, undo)
    for module in model.modules():
        if isinstance(module, nn.TransformerEncoderLayer):
            _leave_fused_path(module, undo)


def empty_replacement(
    dense: nn.Module, header: Header, device: torch.device | str, dtype: torch.dtype
) -> Replacement:
    """A module of zeros to take the place of `dense`, for a loader to fill."""
    if isinstance(dense, nn.Embedding):
        return ApproxEmbedding.empty(dense, header, device, dtype)
    if isinstance(dense, CONV_TYPES):
        return ApproxConv._empty(dense, header, device, dtype)
    return ApproxLinear.from_description(header.to_dict(), device, dtype)


def _twins(table: nn.Module, embeddings: Mapping[nn.Module, nn.Module]) -> set[nn.Module]:
    """The other tables that are tied to `table`, directly or through a third."""
    pairs = [{*pair} for pair in embeddings.items() if isinstance(pair[0], nn.Embedding)]
    found = {table}
    for pair in pairs * 2:
        found |= pair if pair & found else set()
    return found - {table}


def _inherit(layer: Replacement, original: nn.Module, undo: ExitStack) -> None:
    """Moves the original's mode, hooks, bias and device placement to its replacement."""
    layer.train(original.training)
    for table in CALL_HOOKS:  # swap the dicts themselves, so that the user's handles still remove hooks
        empty = getattr(layer, table)
        setattr(layer, table, getattr(original, table))
        assign(vars(original), table, empty, undo)
    bias = original._parameters.get("bias")
    if bias is not None and not bias.is_meta:
        layer.bias = bias  # it may be tied, frozen or in an optimizer
    if hook_of(original) and (device := running_device(original)).type != "cpu":
        add_hook_to_module(layer, AlignDevicesHook(execution_device=device))


def _leave_fused_path(module: nn.Module, undo: ExitStack) -> None:
    """Turns off the fast path of torch's encoder layer, which reads its weights and never calls their layers.

    The encoder around it still packs padded input as a nested tensor, so padded outputs stay zero.
    """
    if holds_replacements(module) and _FUSED_PATH not in vars(module):
        switch = "activation_relu_or_gelu"
        assign(vars(module), _FUSED_PATH, {switch: getattr(module, switch)}, undo)
        assign(vars(module), switch, False, undo)


def return_to_fused_path(module: nn.Module) -> None:
    vars(module).update(vars(module).pop(_FUSED_PATH, {}))
