"""A note on a module, for the report. It lives on the module, so it outlasts wrapping and renaming."""

from torch import nn


def mark_of(module: nn.Module) -> str | None:
    """Why `module` is exact, or what to know about it as a replacement."""
    return vars(module).get("_torchapprox_mark")


def set_mark(module: nn.Module, note: str) -> None:
    vars(module)["_torchapprox_mark"] = note
