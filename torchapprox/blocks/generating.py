"""Lets `generate` check a model once, and not for every token: that takes a tenth of a small model's step."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

# During a `generate` in which nothing can edit the model, the plans of each base model that was checked.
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
