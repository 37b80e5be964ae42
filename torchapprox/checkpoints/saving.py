"""Prepares a model for `save_pretrained`, so that the saved config describes its replaced layers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor

from torchapprox.checkpoints.manifest import listed_modules, write_manifest
from torchapprox.checkpoints.shared_tables import OWN_KEYS
from torchapprox.compat.torch_internals import state_dict_hooks
from torchapprox.compat.transformers_internals import (
    CONVERSIONS,
    UNSAVED_KEYS,
    conversions_on_load,
    conversions_on_save,
    converts_on_load,
    converts_on_save,
    keys_left_out_on_save,
    loaded_keys,
    require_checkpoints,
    saves_only_an_adapter,
    stored_keys,
)
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.calibrate.self_changes import weights_as_stored
from torchapprox.patching.config import ApproxConfig, as_approx_config, configs_within, is_ours
from torchapprox.patching.structure import holds_replacements, plain_name
from torchapprox.patching.swap.edits import assign, withhold
from torchapprox.patching.swap.state_dicts import separate_shared_codes
from torchapprox.patching.swap.ties import update_ties
from torchapprox.patching.swap.tripwire import replaced_weights, set_tripwires


@contextmanager
def prepared_for_saving(model: Any, state: dict[str, Any] | None, original_format: bool) -> Iterator[None]:
    """`state` and `original_format` are `save_pretrained`'s `state_dict` and `save_original_format`."""
    with ExitStack() as undo:
        if saves_only_an_adapter(model):
            pass
        elif holds_replacements(model):
            _record(model, state, original_format, undo)
        else:
            _record_nothing(model, undo)
        yield


def _record_nothing(model: Any, undo: ExitStack) -> None:
    """Removes our settings from the saved config of a model that has no replaced layer.

    It can have them if its layers were all made dense again, or if it shares its config with a patched model.
    """
    if "_torchapprox_dense_ties" in vars(model):
        update_ties(model, undo)
    for config in configs_within(model.config):
        if is_ours(vars(config).get("quantization_config")):
            withhold(vars(config), "quantization_config", undo)


def _record(model: Any, state: dict[str, Any] | None, original_format: bool, undo: ExitStack) -> None:
    """Puts the settings and the manifest into the model's config, until `undo` is closed."""
    layers = [name for name, module in listed_modules(model).items() if isinstance(module, Replacement)]
    require_checkpoints(model)
    _check_loadable(model, layers)
    set_tripwires(model)
    for table, key, hook in [each for module in model.modules() for each in state_dict_hooks(module)]:
        if hook is separate_shared_codes:  # its copies would not be saved
            withhold(table, key, undo)
    update_ties(model, undo)
    undo.enter_context(weights_as_stored(model))
    conversions, stored = _conversions(model, original_format)
    assign(vars(model), CONVERSIONS, conversions, undo)
    withhold(vars(model), "hf_quantizer", undo)  # with a quantizer, transformers ignores `state_dict=`

    settings = _settings(model)
    names = {name: stored[f"{name}.header"].removesuffix(".header") for name in layers}
    settings._manifest = {
        **write_manifest(model, checksums=_is_own_state(model, layers, state)),
        "stored": {name: other for name, other in names.items() if other != name},
    }
    borrowed = {
        f"{name}.{own}"
        for name, entry in settings._manifest["layers"].items()
        if "lender" in entry
        for own in OWN_KEYS
    }
    if borrowed:
        assign(vars(model), UNSAVED_KEYS, keys_left_out_on_save(model) | borrowed, undo)
    for config in configs_within(model.config):  # a tower's class reads only its own config
        assign(vars(config), "quantization_config", settings, undo)


def _is_own_state(model: Any, layers: list[str], state: dict[str, Any] | None) -> bool:
    """Whether `state` holds the layers' own tensors, so that their checksums are valid for it."""
    if state is None:
        return True
    own = {
        f"{name}.{key}": each for name in layers for key, each in model.get_submodule(name)._held().items()
    }
    if missing := own.keys() - state.keys():
        raise ValueError(f"cannot save a state_dict that lacks {min(missing)}: it would not load")
    return all(_is_same(state[key], tensor) for key, tensor in own.items())


def _is_same(given: Tensor, own: Tensor) -> bool:
    if given.data_ptr() == own.data_ptr():
        return True
    return given.device == own.device and given.dtype == own.dtype and given.equal(own)


def _check_loadable(model: Any, layers: list[str]) -> None:
    if wrapped := [name for name in layers if plain_name(name) != name]:
        raise ValueError(
            f"cannot save {wrapped[0]}, which is inside an adapter and would not load: "
            "save the PEFT model, or unload() its adapters first"
        )
    other = getattr(model.config, "quantization_config", None)
    if other is not None and not is_ours(other):
        raise ValueError("cannot save a model that is both patched and quantized by another method")


def _settings(model: Any) -> ApproxConfig:
    """A copy of the config that the model, or a part of it, was patched with."""
    for module in model.modules():
        config = vars(module).get("config")
        for settings in (
            vars(module).get("_torchapprox_config"),
            getattr(config, "quantization_config", None),
        ):
            if isinstance(settings, ApproxConfig):
                return as_approx_config(settings)
    return ApproxConfig()


def _conversions(model: Any, original_format: bool) -> tuple[list[Any], dict[str, str]]:
    """The conversions to revert on saving, and each key's name in the files.

    Raises ValueError if a replaced layer's tensor would load under another name than it has now.
    """
    on_load, usual = conversions_on_load(model), conversions_on_save(model)
    keys, modules = list(model.state_dict()), dict(model.named_modules(remove_duplicate=False))
    tensors = [
        f"{name}.{own}"
        for name, each in modules.items()
        if isinstance(each, Replacement)
        for own in each._held()
    ]
    ours = tensors + [f"{name}.{own}" for name, each in modules.items() for own in replaced_weights(each)]
    kept = [each for each in usual if not (converts_on_save(each, ours) or converts_on_load(each, ours))]
    for conversions in (kept if original_format else [], []):
        stored = stored_keys(keys, conversions)
        back = loaded_keys(stored.values(), on_load, model.base_model_prefix, keys)
        if not (lost := [key for key in tensors if back[stored[key]] != key]):
            return conversions, stored
    raise ValueError(f"cannot save {lost[0]}: transformers would load it as {back[stored[lost[0]]]}")
