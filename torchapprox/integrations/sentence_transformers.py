"""Wrappers of sentence-transformers' functions."""

from collections.abc import Callable
from typing import Any

from torchapprox.checkpoints.model_card import update_loading_note


def save(original: Callable, model: Any, path: Any, *args: Any, **kwargs: Any) -> Any:
    """Updates the README's note again, because the library writes its own card after the model is saved."""
    result = original(model, path, *args, **kwargs)
    if path is not None:
        update_loading_note(path)
    return result
