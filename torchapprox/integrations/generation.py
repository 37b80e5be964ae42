"""Wrappers of transformers' `generate`, which save checks, padding and searches of the vocabulary."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from torchapprox.blocks.families.tables import Read
from torchapprox.blocks.guards.arguments import CACHE_NAMES
from torchapprox.blocks.native_model import NativeModel, is_unwatched
from torchapprox.blocks.run import callers


def generate(original: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    is_native = any(isinstance(module, NativeModel) for module in model.modules())
    is_plain = len(args) <= 1 and not _runs_callers_code(kwargs)
    makes_cache = all(kwargs.get(name) is None for name in CACHE_NAMES)
    hides_cache = is_plain and makes_cache and not asks_for("return_dict_in_generate", model, kwargs)
    reader = None
    # Only masked cross-attention reads the encoder's output, unless the cache shows what it made of it.
    if (
        is_native
        and hides_cache
        and model.config.is_encoder_decoder
        and is_unwatched(encoder := model.get_encoder())
    ):
        reader = encoder, Read()
    generation = callers.Generation(is_native, {} if is_plain else None, makes_cache, hides_cache)
    with callers.saying(callers.generation, generation), callers.saying(callers.reader, reader):
        return original(model, *args, **kwargs)


def _runs_callers_code(options: dict[str, Any]) -> bool:
    """Whether code that might edit the model runs between steps. A streamer only receives the tokens."""
    steps = (*(options.get("logits_processor") or ()), *(options.get("stopping_criteria") or ()))
    if any(not type(step).__module__.startswith("transformers.") for step in steps):
        return True
    return bool(options.get("prefix_allowed_tokens_fn") or options.get("custom_generate"))


def asks_for(name: str, model: Any, options: dict[str, Any]) -> bool:
    """Whether a call of `generate` has this option on, as an argument or in either generation config."""
    configs = options.get("generation_config"), getattr(model, "generation_config", None)
    return bool(options.get(name)) or any(getattr(config, name, False) for config in configs)


def process_logits(original: Callable[..., Any], processors: Any, *args: Any, **kwargs: Any) -> Any:
    """Wraps a call of transformers' `LogitsProcessorList`.

    Those that forbid tokens search the whole vocabulary with `torch.isin` on every step, which takes a third
    of Whisper's decoding. numpy finds the same mask with a table.
    """
    generation = callers.generation.get()
    if not (processors and generation and generation.plans):
        return original(processors, *args, **kwargs)
    with _IsinByTable():
        return original(processors, *args, **kwargs)


class _IsinByTable(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.isin and not kwargs and all(map(_are_token_ids, args)):
            return torch.from_numpy(np.isin(args[0].numpy(), args[1].numpy()))
        return func(*args, **(kwargs or {}))


def _are_token_ids(value: Any) -> bool:
    return type(value) is torch.Tensor and value.dtype is torch.int64 and value.is_cpu and value.ndim == 1
