"""transformers' private or undocumented names that patching, saving and loading use.

Nothing is looked up on import. A step that needs a name which is gone raises `MissingInternal` before it
changes the model or writes a file.
"""

import copy
import functools
import pkgutil
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TypeVar

import torch

from torchapprox.compat.missing import MissingInternal

Marked = TypeVar("Marked")

# A model's tables of tied weights: the patterns that its class declares, and the pairs that are in force.
DECLARED_TIES, ACTIVE_TIES = "_tied_weights_keys", "all_tied_weights_keys"
# The conversions that were applied on loading a model. `save_pretrained` reverts them.
CONVERSIONS = "_weight_conversions"
# Patterns of keys that a load does not warn of. If this name goes, loads warn and still work.
IGNORED_KEYS = "_keys_to_ignore_on_load_unexpected"
# The keys that `save_pretrained` leaves out.
UNSAVED_KEYS = "_keys_to_ignore_on_save"
# A flag on a config that changes the arithmetic of some models. Models pickled in format 1 may have it.
QUANTIZED_FLAG = "_is_quantized"
_INITIALIZED_FLAG = "_is_hf_initialized"

_TIE_NAMES = (f"PreTrainedModel.{DECLARED_TIES}", "PreTrainedModel.get_expanded_tied_weights_keys")
_CHECKPOINT_NAMES = (
    "PreTrainedModel._get_dtype_plan",
    "conversion_mapping.get_model_conversion_mapping",
    "core_model_loading.PrefixChange",
    "core_model_loading.WeightConverter.rename_source_key",
    "core_model_loading.WeightRenaming.reverse_transform",
    "core_model_loading.apply_renamings",
    "core_model_loading.dot_natural_key",
    "core_model_loading.rename_source_key",
    "core_model_loading.revert_weight_conversion",
    "initialization.lecun_normal_",
)
_CHECKPOINTS = "save or load a patched model"


@functools.cache
def _get(path: str, purpose: str = _CHECKPOINTS) -> Any:
    try:
        return pkgutil.resolve_name(f"transformers.{path}")
    except (ImportError, AttributeError) as error:
        raise MissingInternal.of("transformers", path, purpose) from error


def _loading(name: str) -> Any:
    return _get(f"core_model_loading.{name}")


def require_patching(model: Any) -> None:
    """Raises unless the tied weights of this transformers model can be kept consistent."""
    for path in _TIE_NAMES:
        _get(path, "patch a transformers model")
    if not hasattr(model, ACTIVE_TIES) and model.get_expanded_tied_weights_keys():
        raise MissingInternal.of("transformers", ACTIVE_TIES, "patch a transformers model")


def require_checkpoints(model: Any) -> None:
    """Raises unless this model can be saved and loaded with replaced layers."""
    require_patching(model)
    for path in _CHECKPOINT_NAMES:
        _get(path)
    # Two attributes exist only once they are set, so a trial shows whether transformers still reads them.
    if _get("initialization.lecun_normal_")(mark_initialized(torch.zeros(1, 1, device="cpu"))).any():
        raise MissingInternal.of("transformers", _INITIALIZED_FLAG, _CHECKPOINTS)
    trial = copy.copy(model)
    vars(trial)[CONVERSIONS] = [_loading("WeightRenaming")("saved", "loaded")]
    if "saved" not in _loading("revert_weight_conversion")(trial, {"loaded": torch.ones(1, device="cpu")}):
        raise MissingInternal.of("transformers", CONVERSIONS, _CHECKPOINTS)


# Models


def mark_initialized(target: Marked) -> Marked:
    """Makes transformers' initialisers skip a tensor or a module, or every instance of a class."""
    setattr(target, _INITIALIZED_FLAG, True)
    return target


def keys_left_out_on_save(model: Any) -> set[str]:
    _get(f"PreTrainedModel.{UNSAVED_KEYS}", "save a table that is one copy with its head")
    return set(getattr(model, UNSAVED_KEYS) or ())


def was_loaded(tensor: torch.Tensor) -> bool:
    """Whether `from_pretrained` read the tensor from a file. It leaves others as uninitialised memory."""
    return getattr(tensor, _INITIALIZED_FLAG, False)


def dtype_exceptions(model: Any, dtype: torch.dtype) -> dict[str, torch.dtype]:
    """Globs of the weights that load in another dtype than the model's, and that dtype."""
    return model._get_dtype_plan(dtype)


def declared_ties_resolve(model: Any) -> bool:
    """Whether every pattern in the model's declared ties matches a parameter."""
    try:
        model.get_expanded_tied_weights_keys()
    except ValueError:
        return False
    return True


def saves_only_an_adapter(model: Any) -> bool:
    """Whether it got an adapter from `load_adapter` or `add_adapter`. If this cannot tell, saving refuses."""
    return getattr(model, "_hf_peft_config_loaded", False)


def use_eager_attention(config: Any) -> None:
    config._attn_implementation = "eager"


def rescale_rwkv(model: Any) -> None:
    """Divides an RWKV's weights for evaluation or restores them for training, as its `training` flag says."""
    if not hasattr(model, "_rescale_layers"):
        raise MissingInternal.of("transformers", "_rescale_layers", "patch or save an RWKV that has run")
    model._rescale_layers()


# GGUF files


def was_unpacked_from_gguf(quantizer: Any) -> bool:
    """Whether the quantizer read a GGUF file and left only float weights in the model."""
    return quantizer.quantization_config.quant_method == "gguf" and not getattr(
        quantizer, "packed_modules", True
    )


def forget_quantizer(model: Any) -> None:
    """Removes the marks of a quantized model, with which transformers refuses to cast or save it."""
    model.hf_quantizer.remove_quantization_config(model)
    for module in model.modules():
        if isinstance(module, _get("PreTrainedModel")):
            vars(module.config).pop(QUANTIZED_FLAG, None)


# Stacked experts. If a name is gone, they stay exact and the report lists them.

_EXPERT_SETTINGS = ("has_gate", "has_bias", "is_transposed", "has_post_expert_norm", "_apply_gate")


@functools.cache
def _experts_file() -> str | None:
    with suppress(MissingInternal):
        return _get("integrations.moe.use_experts_implementation").__code__.co_filename
    return None


def is_experts_forward(function: Any) -> bool:
    """Whether `function` is the `forward` that `use_experts_implementation` gives to a class."""
    return hasattr(function, "__code__") and function.__code__.co_filename == _experts_file()


def has_standard_experts(module: Any) -> bool:
    """Whether `module` computes what `use_experts_implementation` specifies, all in this process."""
    return (
        is_experts_forward(type(module).forward)
        and not getattr(module, "_is_expert_parallel", True)
        and all(hasattr(module, name) for name in _EXPERT_SETTINGS)
        and (hasattr(module, "_apply_post_expert_norm") or not module.has_post_expert_norm)
    )


def activate_expert(module: Any, rows: torch.Tensor) -> torch.Tensor:
    return module._apply_gate(rows) if module.has_gate else module.act_fn(rows)


def normalize_expert(module: Any, rows: torch.Tensor, experts: torch.Tensor) -> torch.Tensor:
    return module._apply_post_expert_norm(rows, experts) if module.has_post_expert_norm else rows


# Checkpoint keys. Between a model and its files, transformers applies two kinds of conversion: a renaming
# changes keys, and a converter joins, splits or permutes weights. A replaced layer's tensors follow the
# renamings, so they load into any class that the dense weight would. They cannot be converted, so a converter
# that would touch one is left out for the whole checkpoint.


def conversions_on_load(model: Any) -> list[Any]:
    return _get("conversion_mapping.get_model_conversion_mapping")(model)


def conversions_on_save(model: Any) -> list[Any]:
    """Those that `save_pretrained` would revert."""
    if (used := getattr(model, CONVERSIONS, None)) is not None:
        return used
    usual = _get("conversion_mapping.get_model_conversion_mapping")(model, add_legacy=False)
    return [each for each in usual if not isinstance(each, _loading("PrefixChange"))]


def _is_converter(conversion: Any) -> bool:
    return isinstance(conversion, _loading("WeightConverter"))


def _renamings(conversions: Iterable[Any]) -> list[Any]:
    """Returns copies, because a renaming remembers what it has matched and may behave differently after."""
    return [copy.deepcopy(each) for each in conversions if not _is_converter(each)]


def _in_loading_order(keys: Iterable[str]) -> list[str]:
    return sorted(keys, key=_loading("dot_natural_key"))


def stored_keys(keys: Iterable[str], conversions: list[Any]) -> dict[str, str]:
    """Maps a model's keys to their names in its files."""
    reverse = [each.reverse_transform() for each in _renamings(conversions)[::-1]]
    return {key: _loading("apply_renamings")(key, reverse) for key in _in_loading_order(keys)}


def loaded_keys(
    keys: Iterable[str], conversions: list[Any], prefix: str, known: Iterable[str]
) -> dict[str, str]:
    """Maps a file's keys to their names in a model that has the keys `known` and the base model `prefix`."""
    renamings, present = _renamings(conversions), dict.fromkeys(known, True)
    rename, found = _loading("rename_source_key"), {}
    for key in _in_loading_order(keys):
        found[key], _ = rename(key, renamings, [], prefix, present)
        if found[key] not in present and key in present:
            found[key], _ = rename(key, [], [], prefix, present)
    return found


def converts_on_load(conversion: Any, keys: Iterable[str]) -> bool:
    """Whether `conversion` is a converter that would change one of these tensors as it is loaded."""
    if not _is_converter(conversion):
        return False
    trial = copy.deepcopy(conversion)
    return any(trial.rename_source_key(key)[1] is not None for key in keys)


def converts_on_save(conversion: Any, keys: Iterable[str]) -> bool:
    return _is_converter(conversion) and converts_on_load(conversion.reverse_transform(), keys)
