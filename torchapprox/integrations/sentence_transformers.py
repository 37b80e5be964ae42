"""Wrappers of sentence-transformers' functions."""

from collections.abc import Callable
from typing import Any

from torchapprox.blocks.families.tables import Read
from torchapprox.blocks.guards.hooks import has_hooks
from torchapprox.blocks.native_model import is_unwatched
from torchapprox.blocks.run import callers
from torchapprox.checkpoints.model_card import update_loading_note

_AFTER_POOLING = {"Dense", "Dropout", "LayerNorm", "Normalize"}


def encode(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    """Every kind of pooling reads only unmasked tokens, so a call that returns nothing else skips padding."""
    pools = len(args) <= 1 and kwargs.get("output_value", "sentence_embedding") == "sentence_embedding"
    names = [_stock_name(module) for module in (model, *model.children())]
    if not (
        pools
        and names[:3] == ["SentenceTransformer", "Transformer", "Pooling"]
        and _AFTER_POOLING.issuperset(names[3:])
        and is_unwatched(base := model[0].auto_model)
    ):
        return original(model, *args, **kwargs)
    with callers.saying(callers.reader, (base, Read(cache=False))):
        return original(model, *args, **kwargs)


def _stock_name(module: Any) -> str | None:
    """None unless it is one of the library's own modules, and nothing else sees what it is given."""
    is_stock = type(module).__module__.startswith("sentence_transformers.") and "forward" not in vars(module)
    return type(module).__name__ if is_stock and not has_hooks(module) else None


def save(original: Callable, model: Any, path: Any, *args: Any, **kwargs: Any) -> Any:
    """Updates the README's note again, because the library writes its own card after the model is saved."""
    result = original(model, path, *args, **kwargs)
    if path is not None:
        update_loading_note(path)
    return result
