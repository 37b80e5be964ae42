"""Our quantizer, through which transformers' `from_pretrained` and `dequantize` handle patched models."""

import contextvars
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
from accelerate.utils import align_module_device
from torch import nn
from transformers import PreTrainedModel
from transformers.quantizers import HfQuantizer, register_quantizer

from torchapprox.blocks.fusion import fuse
from torchapprox.checkpoints.manifest import Manifest, SavedLayer, checksum, read_manifest, write_manifest
from torchapprox.checkpoints.shared_tables import OWN_KEYS, borrow
from torchapprox.checkpoints.skeletons import Files, local_names, place_skeletons
from torchapprox.compat.accelerate_internals import hook_of
from torchapprox.compat.transformers_internals import (
    CONVERSIONS,
    IGNORED_KEYS,
    converts_on_load,
    converts_on_save,
    loaded_keys,
    require_checkpoints,
    was_loaded,
)
from torchapprox.nn.embedding import ApproxEmbedding, has_tensors_of
from torchapprox.nn.marks import set_mark, set_share
from torchapprox.nn.origin import origin_of, resembles
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.apply import finish, patch
from torchapprox.patching.config import QUANT_METHOD, configs_within, is_ours
from torchapprox.patching.notes import set_measured, set_notes
from torchapprox.patching.speed import check_speed, has_native_kernel
from torchapprox.patching.structure import LINEAR_TYPES
from torchapprox.patching.swap.ties import make_deferred_ties, update_ties
from torchapprox.patching.swap.tripwire import replaced_weights
from torchapprox.patching.unpatching import unpatch


@dataclass
class _Loading:
    """The state of one `from_pretrained` call, kept between the quantizer's methods."""

    manifest: Manifest
    files: Files
    ignored_before: Any  # the model's own patterns of keys to ignore, restored afterwards
    layers: dict[str, SavedLayer] | None = None
    # The converters that were left out for replaced layers. They are needed again if those become dense.
    converters: list[Any] = field(default_factory=list)


@register_quantizer(QUANT_METHOD)
class ApproxQuantizer(HfQuantizer):
    """Loads a saved patch, or patches a dense model once it has loaded."""

    quantization_config: Any
    _loading: _Loading | None = None

    @property
    def is_trainable(self) -> bool:
        return True

    @property
    def is_compileable(self) -> bool:
        return True

    def is_serializable(self) -> bool:
        return True

    def record(self, model: PreTrainedModel) -> None:
        """Writes into the config what has been done to each layer of `model`."""
        self.quantization_config._manifest = write_manifest(model, checksums=False)

    def dequantize(self, model: PreTrainedModel, dtype: torch.dtype | None = None) -> PreTrainedModel:
        unpatch(model)
        return model if dtype is None else model.to(dtype)  # type: ignore[arg-type]

    def param_needs_quantization(self, model: PreTrainedModel, param_name: str, **kwargs: Any) -> bool:
        """True for our tensors. transformers then skips its shape check, and ours gives a clearer error."""
        owner, _, name = param_name.rpartition(".")
        module = model.get_submodule(owner)
        return self.pre_quantized and isinstance(module, Replacement) and name in module._held()

    def get_new_dtype(self, converter: Any, param: Any, dtype: torch.dtype | None) -> torch.dtype | None:
        """Prevents casts to an integer dtype, which would hide a saved tensor of the wrong dtype."""
        return super().get_new_dtype(converter, param, dtype) if dtype and dtype.is_floating_point else None

    def preprocess_model(self, model: PreTrainedModel, dtype: Any = None, **kwargs: Any) -> None:
        """Runs on the empty model, before any weight is read."""
        super().preprocess_model(model, dtype, **kwargs)
        if self.pre_quantized:
            files = Files([str(path) for path in kwargs.get("checkpoint_files") or ()])
            if files.readable and not files.layers:
                warnings.warn(
                    "the config is a patched model's but the weights are dense: loading them exact",
                    stacklevel=2,
                )
                return
            require_checkpoints(model)
            manifest = read_manifest(self.quantization_config._manifest)
            self._loading = _Loading(manifest, files, vars(model).get(IGNORED_KEYS))

    def update_weight_conversions(self, weight_conversions: list[Any], model: PreTrainedModel) -> list[Any]:
        """Places the empty layers, and drops the converters that would touch their tensors.

        This is the first method to learn how keys will be renamed, and so where each saved layer belongs.
        """
        loading = self._loading
        if loading is None or loading.layers is not None:
            return weight_conversions
        manifest, files = loading.manifest, loading.files
        loading.layers = place_skeletons(model, manifest, files, weight_conversions)
        modules = list(model.named_modules(remove_duplicate=False))
        tripwires = [f"{name}.{own}" for name, module in modules for own in replaced_weights(module)]
        lent = [f"{each.lender}.{own}" for each in loading.layers.values() if each.lender for own in OWN_KEYS]
        _ignore_unexpected(model, [*tripwires, *lent, *(f"{name}.weight" for name in manifest.layers)])
        ours = tripwires + [f"{name}.codes" for name in loading.layers]
        loading.converters = [each for each in weight_conversions if converts_on_save(each, ours)]
        if manifest.stored is None:  # without `stored`, the checkpoint was saved through every converter
            return weight_conversions
        # Include saved layers that this model lacks, since a converter is left out for a whole checkpoint.
        saved = [
            key for key in files.keys if key.rpartition(".")[0] in files.layers and not key.endswith(".bias")
        ]
        ours += loaded_keys(saved, weight_conversions, model.base_model_prefix, ()).values()
        return [each for each in weight_conversions if not converts_on_load(each, ours)]

    def postprocess_model(self, model: PreTrainedModel, **kwargs: Any) -> PreTrainedModel:
        """Runs on the loaded model. It skips the base method, whose flag changes some models' results."""
        loading, self._loading = self._loading, None
        vars(model)["is_quantized"] = False  # otherwise transformers refuses .half() and .float()
        for config in [each.config for each in model.modules() if isinstance(each, PreTrainedModel)]:
            for each in configs_within(config):
                if is_ours(vars(each).get("quantization_config")):
                    del each.quantization_config
        if loading is not None:
            vars(model)[IGNORED_KEYS] = loading.ignored_before
        if loading is None or not loading.layers:
            del model.hf_quantizer, model.quantization_method  # patch sets a quantizer if it replaces a layer
            return model if self.pre_quantized else patch(model, self.quantization_config)
        model.config.quantization_config = self.quantization_config
        # Keep the dropped converters, for a save after layers have been made dense again.
        used = vars(model).get(CONVERSIONS, [])
        vars(model)[CONVERSIONS] = used + [each for each in loading.converters if each not in used]
        # Use a short-lived thread. If this one ran a parallel operator, a child forked from it would hang.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(
                contextvars.copy_context().run, _restore, model, loading, self.quantization_config
            ).result()
        return model


def _ignore_unexpected(model: PreTrainedModel, keys: list[str]) -> None:
    """Stops transformers from warning of these keys.

    Each number becomes a wildcard, so that the thousands of layers in a mixture of experts need few patterns.
    """
    prefix = f"({re.escape(model.base_model_prefix)}\\.)?"
    patterns = {"^" + prefix + re.sub(r"\d+", r"\\d+", re.escape(key)) + "$" for key in keys}
    vars(model)[IGNORED_KEYS] = {*(getattr(model, IGNORED_KEYS, None) or ()), *patterns}


def _restore(model: PreTrainedModel, loading: _Loading, config: Any) -> None:
    """Validates the loaded layers, and restores the report's notes and the native blocks."""
    manifest = loading.manifest
    layers = loading.layers or {}
    for name, saved in sorted(layers.items(), key=lambda item: item[1].lender is not None):
        layer: Any = model.get_submodule(name)
        try:
            if saved.lender is not None:
                lenders = [other for other, each in layers.items() if each is manifest.layers[saved.lender]]
                lender: Any = model.get_submodule(lenders[0]) if lenders else None
                borrow(
                    layer, lender, (manifest.stored or {}).get(saved.lender, saved.lender), loading.files.keys
                )
            _check_loaded(layer, saved)
        except ValueError as error:
            raise ValueError(f"cannot load {name}: {error}") from error
        set_mark(layer, saved.note)
        set_share(layer, saved.share)
        origin = origin_of(layer)
        if saved.tied is None and origin.embedding is not None and not resembles(layer, origin.embedding):
            origin.embedding = None
            update_ties(model, ExitStack())
    for table in [each for each in model.modules() if isinstance(each, ApproxEmbedding)]:
        origin = origin_of(table)  # the config may tie tables that were saved with different values
        origin.twins = tuple(each for each in origin.twins if has_tensors_of(each, table))
    make_deferred_ties(model)
    for saved_name, name in local_names(model, manifest.left).items():
        if _has_matrix(module := model.get_submodule(name)):
            set_mark(module, manifest.left[saved_name])
    set_measured(model, manifest.measured)
    set_notes(model, manifest.notes)
    if config.fuse:
        fuse(model)
    finish(model, config)
    if not has_native_kernel() and (slowness := check_speed(model)):
        warnings.warn(slowness, stacklevel=2)


def _has_matrix(module: nn.Module) -> bool:
    return isinstance(module, LINEAR_TYPES) or any(each.ndim > 1 for each in module.parameters(recurse=False))


def _check_loaded(layer: Replacement, saved: SavedLayer) -> None:
    tensors = layer.state_dict(keep_vars=True)
    if hook_of(layer):  # accelerate rebuilds the bias and what it offloads, which loses their `was_loaded`
        tensors = {name: tensor for name, tensor in tensors.items() if name != "bias" and not tensor.is_meta}
    if missing := [name for name, tensor in tensors.items() if not was_loaded(tensor)]:
        raise ValueError(f"the checkpoint has no {', '.join(missing)} of the right shape for it")
    with align_module_device(layer):
        layer.check_state()
    if saved.checksum is not None and checksum(layer) != saved.checksum:
        raise ValueError("its tensors do not match their checksum, so the file is damaged")
