"""The link to transformers' `from_pretrained` and `save_pretrained`."""

import re
import warnings
from contextlib import ExitStack
from typing import Any

import torch
from accelerate.utils import align_module_device
from safetensors import SafetensorError, safe_open
from torch import nn
from transformers import PreTrainedModel
from transformers.quantizers import HfQuantizer
from transformers.quantizers.auto import register_quantizer

from torchapprox.blocks.fusion import fuse
from torchapprox.checkpoints.manifest import Manifest, SavedLayer, checksum, read_manifest, write_manifest
from torchapprox.nn import ApproxLinear
from torchapprox.patching.apply import patch
from torchapprox.patching.config import QUANT_METHOD
from torchapprox.patching.modules import LINEAR_TYPES, set_mark, set_notes, widths
from torchapprox.patching.swap import set_tripwire, swap


@register_quantizer(QUANT_METHOD)
class ApproxQuantizer(HfQuantizer):
    """Loads a saved patch, or patches a dense model once it has loaded."""

    quantization_config: Any

    @property
    def is_trainable(self) -> bool:
        return True

    @property
    def is_compileable(self) -> bool:
        return True

    def is_serializable(self) -> bool:
        return True

    def record(self, model: PreTrainedModel, checksums: bool) -> None:
        """Writes into the config what has been done to each layer of `model`."""
        self.quantization_config._manifest = write_manifest(model, checksums)

    def get_state_dict_and_metadata(self, model: PreTrainedModel) -> tuple[None, dict[str, str]]:
        """Runs before the config is written. Layers may have been wrapped or swapped since the patch."""
        self.record(model, checksums=True)
        model.config.quantization_config = self.quantization_config
        return None, {}

    def param_needs_quantization(self, model: PreTrainedModel, param_name: str, **kwargs: Any) -> bool:
        """True lets a tensor of the wrong shape through to `check_state`, whose error names it."""
        owner, _, name = param_name.rpartition(".")
        return self.pre_quantized and name != "bias" and isinstance(model.get_submodule(owner), ApproxLinear)

    def get_new_dtype(self, converter: Any, param: Any, dtype: torch.dtype | None) -> torch.dtype | None:
        """Never cast to an integer dtype: that would hide a tensor of the wrong one."""
        return super().get_new_dtype(converter, param, dtype) if dtype and dtype.is_floating_point else None

    def _process_model_before_weight_loading(self, model: PreTrainedModel, **kwargs: Any) -> None:
        if not self.pre_quantized:
            return
        manifest = read_manifest(self.quantization_config._manifest)
        paths = [str(path) for path in kwargs.get("checkpoint_files") or ()]
        if not _holds_patched_layers(paths, manifest):
            # Models built from one config object share it, so patching one marks the others too.
            warnings.warn(
                "the config is a patched model's but the weights are dense: loading them exact", stacklevel=2
            )
            return
        skeletons = {name: _skeleton(model, name, saved) for name, saved in _present(model, manifest).items()}
        if not skeletons:
            raise ValueError(f"{type(model).__name__} has none of the checkpoint's layers")
        with ExitStack() as undo:
            swap(model, skeletons, undo)
            undo.pop_all()
        tripwires = {f"^{re.escape(name)}\\.weight$" for name in (*skeletons, *manifest.layers)}
        model._keys_to_ignore_on_load_unexpected = {
            *(model._keys_to_ignore_on_load_unexpected or ()),
            *tripwires,
        }

    def _process_model_after_weight_loading(self, model: PreTrainedModel, **kwargs: Any) -> PreTrainedModel:
        vars(model)["is_quantized"] = False  # or transformers refuses .half() and .float()
        if any(isinstance(module, ApproxLinear) for module in model.modules()):
            _restore(model, read_manifest(self.quantization_config._manifest), self.quantization_config.fuse)
            return model
        del model.config.quantization_config, model.hf_quantizer  # patch sets them if it replaces a layer
        return model if self.pre_quantized else patch(model, self.quantization_config)


def _layers_in(paths: list[str]) -> set[str]:
    """The patched layers that safetensors files hold. A file that was cut short fails here."""
    names = set()
    for path in paths:
        try:
            with safe_open(path, framework="pt") as file:
                headers = (key for key in file.keys() if key.endswith(".header"))  # noqa: SIM118  (no dict)
                names |= {
                    key.rpartition(".")[0] for key in headers if file.get_slice(key).get_dtype() == "U8"
                }
        except SafetensorError as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    return names


def _holds_patched_layers(paths: list[str], manifest: Manifest) -> bool:
    """Raises if the files hold some, but not as many as the manifest lists."""
    if not paths or not all(path.endswith(".safetensors") for path in paths):
        return True
    held = _layers_in(paths)
    if held and len(held) != len(manifest.layers):  # counted, since transformers renames some models' keys
        raise ValueError(
            f"the config lists {len(manifest.layers)} patched layers and the weights hold {len(held)}: "
            f"only one of them has {min(held ^ manifest.layers.keys())}"
        )
    return bool(held)


def _local_names(model: PreTrainedModel, saved_names: Any) -> dict[str, str]:
    """Each saved name that `model` has, and its name there. It may have gained or lost a head since."""
    modules, prefix = dict(model.named_modules()), f"{model.base_model_prefix}."
    return {
        saved: name
        for saved in saved_names
        for name in (prefix + saved, saved.removeprefix(prefix), saved)
        if name in modules
    }


def _present(model: PreTrainedModel, manifest: Manifest) -> dict[str, SavedLayer]:
    return {name: manifest.layers[saved] for saved, name in _local_names(model, manifest.layers).items()}


def _skeleton(model: PreTrainedModel, name: str, saved: SavedLayer) -> ApproxLinear:
    dense: Any = model.get_submodule(name)
    if not isinstance(dense, LINEAR_TYPES):
        raise ValueError(f"the config is damaged: {name!r} is a {type(dense).__name__}, not a linear layer")
    layer = _empty_layer(name, saved, dense.weight.dtype)
    shapes = [(*widths(each), each.bias is not None) for each in (layer, dense)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{name} was saved with (inputs, outputs, bias) {shapes[0]}; the model has {shapes[1]}"
        )
    layer._is_hf_initialized = True  # type: ignore[assignment]
    return layer


def _empty_layer(name: str, saved: SavedLayer, dtype: torch.dtype) -> ApproxLinear:
    """The saved layer's shapes and settings, on the meta device."""
    try:
        return ApproxLinear.from_description(saved.description, device="meta", dtype=dtype)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the config's description of {name} is not valid: {error}") from error


def _restore(model: PreTrainedModel, manifest: Manifest, fused: bool) -> None:
    for name, saved in _present(model, manifest).items():
        layer: Any = model.get_submodule(name)
        try:
            _check_loaded(layer, saved)
        except ValueError as error:
            raise ValueError(f"cannot load {name}: {error}") from error
        set_mark(layer, saved.note)
        set_tripwire(layer)
    for saved_name, name in _local_names(model, manifest.left).items():
        if _has_matrix(module := model.get_submodule(name)):
            set_mark(module, manifest.left[saved_name])
    set_notes(model, manifest.notes, fuse(model) if fused else [])


def _has_matrix(module: nn.Module) -> bool:
    return isinstance(module, LINEAR_TYPES) or any(each.ndim > 1 for each in module.parameters(recurse=False))


def _check_loaded(layer: ApproxLinear, saved: SavedLayer) -> None:
    # transformers flags the tensors that it read, and leaves the others as uninitialised memory.
    # accelerate rebuilds parameters, and what it offloads, without the flag.
    tensors = layer.state_dict(keep_vars=True)
    if hasattr(layer, "_hf_hook"):
        tensors = {name: tensor for name, tensor in tensors.items() if name != "bias" and not tensor.is_meta}
    if missing := [
        name for name, tensor in tensors.items() if not getattr(tensor, "_is_hf_initialized", False)
    ]:
        raise ValueError(f"the checkpoint has no {', '.join(missing)} of the right shape for it")
    with align_module_device(layer):
        layer.check_state()
    if saved.checksum is not None and checksum(layer) != saved.checksum:
        raise ValueError("its tensors do not match their checksum, so the file is damaged")
