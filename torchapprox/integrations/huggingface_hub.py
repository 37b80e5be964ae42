"""Wrappers of huggingface_hub's functions."""

import warnings
from collections.abc import Callable
from typing import Any

from torchapprox.patching.structure import holds_replacements


def save_pretrained(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    """Warns, and does not refuse: a class that patches itself as it is built does load again."""
    if holds_replacements(model):
        warnings.warn(
            f"from_pretrained will not load this patched {type(model).__name__} unless its __init__ calls "
            "ta.patch. Use ta.patch(fresh_model).load_state_dict(safetensors.torch.load_file(path))",
            stacklevel=3,
        )
    return original(model, *args, **kwargs)
