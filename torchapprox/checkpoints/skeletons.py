"""Before a checkpoint loads, puts an empty module wherever the checkpoint has a replaced layer."""

import re
from contextlib import ExitStack
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import nn
from transformers import PreTrainedModel

from torchapprox.checkpoints.manifest import Manifest, SavedLayer
from torchapprox.checkpoints.shared_tables import await_lender
from torchapprox.compat.transformers_internals import dtype_exceptions, loaded_keys, mark_initialized
from torchapprox.nn.header import Header
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.structure import REPLACEABLE, layer_shape
from torchapprox.patching.swap.layers import empty_replacement, swap
from torchapprox.patching.swap.stacks import unstacking
from torchapprox.patching.swap.ties import declared_embeddings


class Files:
    """The keys of a checkpoint's safetensors files. Raises ValueError for a truncated file."""

    def __init__(self, paths: list[str]) -> None:
        self.readable = bool(paths) and all(path.endswith(".safetensors") for path in paths)
        self.keys: dict[str, str] = {}  # each key's file
        self.layers: dict[str, str] = {}  # each replaced layer's file
        for path in paths if self.readable else ():
            try:
                with safe_open(path, framework="pt") as file:
                    keys = file.keys()
                    self.keys |= dict.fromkeys(keys, path)
                    for key in keys:
                        if key.endswith(".header") and file.get_slice(key).get_dtype() == "U8":
                            self.layers[key.removesuffix(".header")] = path
            except SafetensorError as error:
                raise ValueError(f"{path} is truncated or damaged: {error}") from error

    def describes(self, stored_name: str, saved: SavedLayer) -> bool:
        """Whether the layer's own header agrees with the config's copy of it."""
        if stored_name not in self.layers:
            return False
        with safe_open(self.layers[stored_name], framework="pt") as file:
            return Header.from_tensor(file.get_tensor(f"{stored_name}.header")).to_dict() == saved.description


def place_skeletons(
    model: PreTrainedModel, manifest: Manifest, files: Files, conversions: list[Any]
) -> dict[str, SavedLayer]:
    """Places the empty layers. Returns their manifest entries, by their names in `model`."""
    stored = {name: (manifest.stored or {}).get(name, name) for name in manifest.layers}
    listed = {stored[name] for name, saved in manifest.layers.items() if saved.lender is None}
    _check_listed(listed, files, by_name=manifest.stored is not None)
    with unstacking(model), ExitStack() as undo:
        _check_unstacked(model, manifest)
        placed, skeletons = {}, {}
        for saved_name, name in _targets(model, manifest, stored, files, conversions).items():
            saved, dense = manifest.layers[saved_name], model.get_submodule(name)
            layer = _empty_layer(name, dense, saved, _weight_dtype(model, name))
            shapes = [layer_shape(layer), layer_shape(dense)]
            if shapes[0] == shapes[1]:
                placed[name], skeletons[name] = saved, layer
            # If only the sizes differ, leave the layer dense: transformers then follows
            # `ignore_mismatched_sizes`. Any other difference means a damaged checkpoint.
            elif shapes[0][:2] == shapes[1][:2] or not (
                saved.lender or files.describes(stored[saved_name], saved)
            ):
                raise ValueError(
                    f"{name} was saved with (inputs, outputs, bias) {shapes[0]}; the model has {shapes[1]}"
                )
        untied = {
            model.get_submodule(name)
            for name, saved in placed.items()
            if saved.tied is False and not isinstance(skeletons[name], nn.Embedding)
        }
        embeddings = {
            layer: each for layer, each in declared_embeddings(model).items() if layer not in untied
        }
        if skeletons:
            swap(model, skeletons, undo, embeddings)
        undo.pop_all()
    for name, saved in placed.items():
        if saved.lender is not None:
            await_lender(skeletons[name])
    return placed


def _check_listed(listed: set[str], files: Files, by_name: bool) -> None:
    """Raises unless the manifest and the files hold the same layers.

    A manifest without `stored` names allows only a count, and transformers may have joined several layers
    into one.
    """
    if files.readable and (listed != files.layers.keys() if by_name else len(files.layers) > len(listed)):
        raise ValueError(
            f"the config lists {len(listed)} patched layers and the weights hold {len(files.layers)}: "
            f"only one of them has {min(listed ^ files.layers.keys())}"
        )


def _check_unstacked(model: PreTrainedModel, manifest: Manifest) -> None:
    """Raises if the checkpoint has replaced experts, named `owner.stack.number`, that are still stacked."""
    stacks = {tuple(name.rsplit(".", 2)[:2]) for name in manifest.layers if name.count(".") >= 2}
    owners = local_names(model, {owner for owner, _ in stacks})
    for owner, stack in stacks:
        if owner in owners and stack in model.get_submodule(owners[owner])._parameters:
            raise ValueError(
                f"cannot load the replaced experts of {owner}: they are split across processes, "
                "or this version of transformers holds them in a form that torchapprox does not know"
            )


def _targets(
    model: PreTrainedModel, manifest: Manifest, stored: dict[str, str], files: Files, conversions: list[Any]
) -> dict[str, str]:
    """Maps the name of each saved layer that `model` has to its name in `model`."""
    linear = [f"{name}.header" for name, module in model.named_modules() if isinstance(module, REPLACEABLE)]
    headers = {name: f"{other}.header" for name, other in stored.items()}
    found, known = (
        loaded_keys({*files.keys, *headers.values()}, conversions, model.base_model_prefix, linear),
        {*linear},
    )
    targets = {
        name: found[key].removesuffix(".header") for name, key in headers.items() if found[key] in known
    }
    if manifest.stored is None:
        targets |= {
            saved: name for saved, name in local_names(model, stored).items() if f"{name}.header" in known
        }
    return targets


def local_names(model: PreTrainedModel, saved_names: Any) -> dict[str, str]:
    """Maps saved module names to those in `model`, which may have gained or lost a task head since."""
    modules, prefix = dict(model.named_modules()), f"{model.base_model_prefix}."
    # If only a tower's config has the manifest, its names are relative to that tower.
    towers = [
        f"{name}."
        for name, part in modules.items()
        if isinstance(part, PreTrainedModel) and part.config is not model.config
        if hasattr(part.config, "quantization_config")
        and all(f"{name}.{each}" in modules for each in saved_names)
    ]
    return {
        saved: name
        for saved in saved_names
        for name in (*(tower + saved for tower in towers), prefix + saved, saved.removeprefix(prefix), saved)
        if name in modules
    }


def _weight_dtype(model: PreTrainedModel, name: str) -> torch.dtype:
    """The dtype that the dense weight would load in. Models read it: T5 casts its rows to that of `wo`."""
    dense: Any = model.get_submodule(name)
    for glob, dtype in dtype_exceptions(model, dense.weight.dtype).items():
        if re.search(glob.replace("*", ".*"), f"{name}.weight"):
            return dtype
    return dense.weight.dtype


def _empty_layer(name: str, dense: nn.Module, saved: SavedLayer, dtype: torch.dtype) -> Replacement:
    """The saved layer's shapes and settings, on the meta device."""
    try:
        layer = empty_replacement(dense, Header.from_dict(saved.description), "meta", dtype)
        if saved.lender is not None and not isinstance(layer, nn.Embedding):
            raise ValueError("only a table can share another layer's tensors")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the config's description of {name} is not valid: {error}") from error
    # A table's subclass may have buffers that are not saved, such as Gemma's scale. transformers sets those.
    return layer if layer._buffers.keys() - layer._held().keys() else mark_initialized(layer)
