"""Notes on a module, for the report. They live on the module, so they outlast wrapping and renaming."""

from torch import nn


def mark_of(module: nn.Module) -> str | None:
    """Why `module` is exact, or what to know about it as a replacement."""
    return vars(module).get("_torchapprox_mark")


def set_mark(module: nn.Module, note: str) -> None:
    vars(module)["_torchapprox_mark"] = note


def share_of(module: nn.Module) -> float | None:
    """The layer's part of the whole model's error, where a budget measured that."""
    return vars(module).get("_torchapprox_share")


def set_share(module: nn.Module, share: float | None) -> None:
    vars(module)["_torchapprox_share"] = share
