"""Wrappers of diffusers' functions."""

from collections.abc import Callable
from typing import Any

from torchapprox.patching.structure import holds_replacements


def save_pretrained(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    """Refuses a patched model before any file is written. diffusers' loader builds only dense layers."""
    if holds_replacements(model):
        raise ValueError(
            f"diffusers could not load this patched {type(model).__name__} again. To keep the patch, use "
            "safetensors.torch.save_file(model.state_dict(), path), and later "
            "ta.patch(fresh_model).load_state_dict(safetensors.torch.load_file(path)). "
            "To save dense weights, call ta.unpatch(model) first"
        )
    return original(model, *args, **kwargs)
