"""`patch`: select, calibrate, fit, and only then change the model."""

import warnings
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import nn
from transformers.quantizers.auto import AutoHfQuantizer

from torchapprox.blocks.fusion import failed_trial, fuse
from torchapprox.nn import ApproxLinear, LayerConfig
from torchapprox.patching.batches import as_batches
from torchapprox.patching.calibration import calibrate
from torchapprox.patching.config import QUANT_METHOD, ApproxConfig, as_approx_config
from torchapprox.patching.fitting import fit
from torchapprox.patching.modules import LINEAR_TYPES, notes_of, outermost_pretrained, set_mark, set_notes
from torchapprox.patching.selection import select
from torchapprox.patching.swap import assign, set_tripwire, swap

Model = TypeVar("Model", bound=nn.Module)


def patch(
    model: Model, config: LayerConfig | None = None, calibration: Any = None, *, progress: bool = False
) -> Model:
    """Replace the large linear layers of `model` with `ApproxLinear`, in place, and return it.

    After an error the model is as it was. `report(model)` tells what was replaced, what was left and why.

    Args:
        model: Any module. Layers that are already replaced stay as they are.
        config: An `ApproxConfig`. The default keeps the residue product in int8.
        calibration: An iterable of what `model(...)` takes: tensors, tuples or dicts. It is read once, a
            batch at a time. Without it, a transformers language model calibrates itself on random tokens.
        progress: Whether to show progress bars.
    """
    config = as_approx_config(config)
    _check_model(model)
    batches = None if calibration is None else as_batches(calibration, "calibration")
    # Tensors made in inference mode could never take part in a gradient.
    with torch.inference_mode(False), torch.no_grad():
        candidates, left = select(model, config)
        fitted: dict[str, ApproxLinear] = {}
        notes: list[str] = []
        if candidates:
            seen = calibrate(model, candidates, batches, config.seed, progress)
            fitted, unfitted = fit(model, candidates, seen, progress)
            left, notes = left | unfitted, seen.notes
    if fitted:
        _commit(model, config, fitted, left, notes)
        if failure := failed_trial(model):
            warnings.warn(f"some blocks stay on their modules, which is slower: {failure}", stacklevel=2)
    else:
        warnings.warn(_why_nothing(model, left), stacklevel=2)
        _mark_left(model, left)
    return model


def _check_model(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"patch takes a torch.nn.Module, not a {type(model).__name__}")
    if isinstance(model, LINEAR_TYPES):
        raise TypeError(
            "patch replaces the layers inside a model: for one layer use ApproxLinear.from_linear"
        )
    for part in outermost_pretrained(model):
        quantizer = getattr(part, "hf_quantizer", None)
        if quantizer is not None and (method := quantizer.quantization_config.quant_method) != QUANT_METHOD:
            raise ValueError(f"the model is already quantized with {method}: patch its float weights instead")


def _commit(
    model: nn.Module,
    config: ApproxConfig,
    fitted: dict[str, ApproxLinear],
    left: dict[str, str],
    notes: list[str],
) -> None:
    for layer in fitted.values():
        set_tripwire(layer)
    with ExitStack() as undo:
        swap(model, fitted, undo)
        saved = []
        for part in outermost_pretrained(model):
            if any(isinstance(module, ApproxLinear) for module in part.modules()):
                saved.append(part)
                part_config = as_approx_config(config)
                assign(vars(part.config), "quantization_config", part_config, undo)
                assign(vars(part), "hf_quantizer", AutoHfQuantizer.from_config(part_config), undo)
        exact_work = fuse(model) if config.fuse else []
        undo.pop_all()
    _mark_left(model, left)
    set_notes(model, [*notes_of(model), *notes], exact_work)
    for part in saved:
        set_notes(part, [*notes_of(part), *notes], exact_work)
        part.hf_quantizer.record(part, checksums=False)  # type: ignore[union-attr, operator]


def _mark_left(model: nn.Module, left: dict[str, str]) -> None:
    for name, reason in left.items():
        set_mark(model.get_submodule(name), reason)


def _why_nothing(model: nn.Module, left: dict[str, str]) -> str:
    if any(isinstance(module, ApproxLinear) for module in model.modules()):
        return "patch replaced no layer: the model is already patched, and its layers keep their settings"
    reasons = "; ".join(list(dict.fromkeys(left.values()))[:3]) or "the model has no linear layers"
    return f"patch replaced no layer: {reasons}"
