"""What `generate` saves on each token of a native pass: checks, and searches of the vocabulary."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

# During a `generate` in which nothing can edit the model, the plans of each base model that was checked.
# Checking for every token would take a tenth of a small model's step.
checked: ContextVar[dict[Any, Any] | None] = ContextVar("torchapprox_checked", default=None)


def generate(original: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    """Wraps transformers' `generate`."""
    token = checked.set(None if len(args) > 1 or _runs_callers_code(kwargs) else {})
    try:
        return original(model, *args, **kwargs)
    finally:
        checked.reset(token)


def _runs_callers_code(options: dict[str, Any]) -> bool:
    """Whether code that might edit the model runs between steps. A streamer only receives the tokens."""
    steps = (*(options.get("logits_processor") or ()), *(options.get("stopping_criteria") or ()))
    if any(not type(step).__module__.startswith("transformers.") for step in steps):
        return True
    return bool(options.get("prefix_allowed_tokens_fn") or options.get("custom_generate"))


def process_logits(original: Callable[..., Any], processors: Any, *args: Any, **kwargs: Any) -> Any:
    """Wraps a call of transformers' `LogitsProcessorList`.

    Those that forbid tokens search the whole vocabulary with `torch.isin` on every step, which takes a third
    of Whisper's decoding. numpy finds the same mask with a table.
    """
    if not (processors and checked.get()):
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
