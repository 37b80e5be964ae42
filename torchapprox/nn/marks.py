"""A layer's entries in the report. They are stored on the module, so they survive wrapping and renaming."""

from torch import nn


def mark_of(module: nn.Module) -> str | None:
    """The module's note: why it was left exact, or a remark on its replacement."""
    return vars(module).get("_torchapprox_mark")


def set_mark(module: nn.Module, note: str) -> None:
    vars(module)["_torchapprox_mark"] = note


def share_of(module: nn.Module) -> float | None:
    """The layer's share of the whole model's error, if a budget measured it."""
    return vars(module).get("_torchapprox_share")


def set_share(module: nn.Module, share: float | None) -> None:
    vars(module)["_torchapprox_share"] = share
