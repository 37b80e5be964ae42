"""What a patch records on a whole model, for the report. `nn.marks` has the notes on single layers."""

from torch import nn


def notes_of(model: nn.Module) -> list[str]:
    """Lines that say how `model` and its parts were calibrated."""
    return _gather_lines(model, "_torchapprox_notes")


def exact_work_of(model: nn.Module) -> list[str]:
    """Lines that say what was sped up without approximation. They depend on the machine and are not saved."""
    return _gather_lines(model, "_torchapprox_exact_work")


def set_notes(model: nn.Module, notes: list[str], exact_work: list[str]) -> None:
    vars(model).update(_torchapprox_notes=notes, _torchapprox_exact_work=[*exact_work_of(model), *exact_work])


def measured_of(model: nn.Module) -> dict[str, float]:
    """The whole model's error as a budget measured it, under the key "kl" or "output_error"."""
    return dict(vars(model).get("_torchapprox_measured", {}))


def set_measured(model: nn.Module, measured: dict[str, float]) -> None:
    vars(model)["_torchapprox_measured"] = measured


def _gather_lines(model: nn.Module, attribute: str) -> list[str]:
    return list(dict.fromkeys(line for module in model.modules() for line in vars(module).get(attribute, ())))
