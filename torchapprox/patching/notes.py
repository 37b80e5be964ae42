"""What a patch records on a whole model, for the report. `nn.marks` has the notes on single layers."""

from weakref import WeakSet

from torch import nn

# The patched models that an optimizer may be about to train. See `integrations.optimizers`.
watched_models: WeakSet[nn.Module] = WeakSet()


def notes_of(model: nn.Module) -> list[str]:
    """Lines that say how `model` and its parts were calibrated."""
    lines = (line for module in model.modules() for line in vars(module).get("_torchapprox_notes", ()))
    return list(dict.fromkeys(lines))


def set_notes(model: nn.Module, notes: list[str]) -> None:
    vars(model)["_torchapprox_notes"] = notes


def measured_of(model: nn.Module) -> dict[str, float]:
    """The whole model's error as a budget measured it, under the key "kl" or "output_error"."""
    return dict(vars(model).get("_torchapprox_measured", {}))


def set_measured(model: nn.Module, measured: dict[str, float]) -> None:
    vars(model)["_torchapprox_measured"] = measured
