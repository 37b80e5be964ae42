"""`patch`: select, calibrate, fit, and only then change the model."""

import warnings
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import nn
from transformers import PreTrainedModel
from transformers.quantizers import AutoHfQuantizer

from torchapprox.blocks.fusion import configure, fuse
from torchapprox.blocks.guards.tally import uncounted
from torchapprox.blocks.status import failed_trial
from torchapprox.compat.transformers_internals import (
    forget_quantizer,
    require_patching,
    was_unpacked_from_gguf,
)
from torchapprox.nn import LayerConfig
from torchapprox.nn.marks import set_mark
from torchapprox.patching.budget.search import check_budget, fit_within_budget
from torchapprox.patching.calibrate.batches import as_batches
from torchapprox.patching.calibrate.calibration import calibrate
from torchapprox.patching.calibrate.fitting import Replacements, fit
from torchapprox.patching.config import QUANT_METHOD, ApproxConfig, as_approx_config
from torchapprox.patching.notes import notes_of, set_measured, set_notes, watched_models
from torchapprox.patching.progress import Progress
from torchapprox.patching.select.selection import select
from torchapprox.patching.speed import check_speed
from torchapprox.patching.structure import LAYER_TYPES, LINEAR_TYPES, holds_replacements, outermost_pretrained
from torchapprox.patching.swap.layers import swap
from torchapprox.patching.swap.memory import drop_pages, leave_files, mapped_bytes, trim_heap
from torchapprox.patching.swap.stacks import unstacking
from torchapprox.patching.swap.state_dicts import follow_loaded_states
from torchapprox.patching.swap.tripwire import set_tripwires
from torchapprox.patching.tables import Tables

Model = TypeVar("Model", bound=nn.Module)


def patch(
    model: Model, config: LayerConfig | None = None, calibration: Any = None, *, progress: Progress = None
) -> Model:
    """Replace the large linear layers and convolutions of `model`, in place, and return it.

    After an error the model is as it was. `report(model)` tells what was replaced, what was left and why.

    Args:
        model: Any module. Layers that are already replaced stay as they are.
        config: An `ApproxConfig`. The default keeps the residue product in int8.
        calibration: An iterable of what `model(...)` takes: tensors, tuples or dicts. It is read once, a
            batch at a time. Without it, a transformers model calibrates itself on random tokens or on
            made-up images or speech. Under a budget, a language model uses text that it samples.
        progress: Whether to show progress bars. By default, steps that take long show one on a terminal.
    """
    config = as_approx_config(config)
    _check_model(model)
    batches = None if calibration is None else as_batches(calibration, "calibration")
    if config._has_budget:
        check_budget(model, config, batches is not None)
    mapped = mapped_bytes(model)
    # Tensors made in inference mode could never take part in a gradient.
    with torch.inference_mode(False), torch.no_grad(), uncounted(), unstacking(model):
        complaint = _replace_layers(model, config, batches, progress)
    if complaint:
        warnings.warn(complaint, stacklevel=2)
        return model
    for warning in settle(model, config, mapped):
        warnings.warn(warning, stacklevel=2)
    return model


def settle(model: nn.Module, config: ApproxConfig, mapped: int) -> list[str]:
    """The last steps of a patch, once its layers are in place. Returns the warnings.

    `mapped` is what `mapped_bytes` gave for the dense model.
    """
    for part in filter(_came_from_gguf, outermost_pretrained(model)):
        forget_quantizer(part)
    finish(model, config)
    kept_files = leave_files(model, mapped)  # before native blocks store pointers to the tensors
    failure, loss = failed_trial(model), check_speed(model)
    drop_pages(kept_files)  # after the trial, which reads some rows of the embeddings
    trim_heap()
    return [
        *filter(None, [failure and f"some blocks stay on their modules, which is slower: {failure}", loss])
    ]


def _came_from_gguf(model: PreTrainedModel) -> bool:
    return (quantizer := getattr(model, "hf_quantizer", None)) is not None and was_unpacked_from_gguf(
        quantizer
    )


def _replace_layers(model: nn.Module, config: ApproxConfig, batches: Any, progress: Progress) -> str | None:
    """Selects, fits and swaps the layers. Returns the reason if none was replaced.

    It is a separate function so that no variable keeps the dense layers alive once it returns.
    """
    candidates, left = select(model, config)
    tables, result = Tables(model, config), Replacements({}, {}, [])
    if candidates and config._has_budget:
        result = fit_within_budget(model, candidates, tables, config, batches, progress)
    elif candidates:
        seen = calibrate(model, candidates, batches, config.seed, progress)
        result = fit(model, candidates, seen, tables, progress)
    left |= result.left
    if result.fitted or not config._has_budget:
        rounded, exact = tables.rounded(result.fitted)
        result.fitted |= rounded
        left |= exact
    if result.fitted:
        with ExitStack() as undo:
            swap(model, result.fitted, undo)
            if config.fuse:
                fuse(model)
            undo.pop_all()
        for part in _record_keepers(model):
            set_notes(part, [*notes_of(part), *result.notes])
        set_measured(model, result.measured)
    for name, reason in left.items():
        set_mark(model.get_submodule(name), reason)
    return None if result.fitted else _why_nothing(model, left, result.complaint)


def _check_model(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"patch takes a torch.nn.Module, not a {type(model).__name__}")
    if isinstance(model, LAYER_TYPES):
        way = "ApproxLinear.from_linear" if isinstance(model, LINEAR_TYPES) else "ApproxConv.from_conv"
        raise TypeError(f"patch replaces the layers inside a model: for one layer use {way}")
    for part in outermost_pretrained(model):
        require_patching(part)
        quantizer = None if _came_from_gguf(part) else getattr(part, "hf_quantizer", None)
        if quantizer is not None and (method := quantizer.quantization_config.quant_method) != QUANT_METHOD:
            raise ValueError(f"the model is already quantized with {method}: patch its float weights instead")


def _record_keepers(model: nn.Module) -> list[Any]:
    """The modules that store the patch's settings and notes.

    These are `model` and the patched transformers models inside it, which may be saved on their own.
    """
    return list(dict.fromkeys([model, *filter(holds_replacements, outermost_pretrained(model))]))


def finish(model: nn.Module, config: ApproxConfig) -> None:
    """Adds the hooks, settings and quantizer that saving needs, after a patch or a load."""
    set_tripwires(model)
    configure(model, config)
    for part in _record_keepers(model):
        follow_loaded_states(part)
        watched_models.add(part)
        vars(part)["_torchapprox_config"] = settings = as_approx_config(config)
        if isinstance(part, PreTrainedModel):
            quantizer: Any = AutoHfQuantizer.from_config(settings)
            vars(part.config)["quantization_config"], vars(part)["hf_quantizer"] = settings, quantizer
            quantizer.record(part)


def _why_nothing(model: nn.Module, left: dict[str, str], complaint: str) -> str:
    if holds_replacements(model):
        return "patch replaced no layer: the model is already patched, and its layers keep their settings"
    reasons = (
        complaint or "; ".join(list(dict.fromkeys(left.values()))[:3]) or "the model has no linear layers"
    )
    return f"patch replaced no layer: {reasons}"
