"""Wrappers of transformers' functions."""

import inspect
from collections.abc import Callable
from typing import Any

from torchapprox.checkpoints.model_card import update_loading_note
from torchapprox.checkpoints.saving import prepared_for_saving
from torchapprox.nn import ApproxLinear
from torchapprox.nn.marks import mark_of, set_mark
from torchapprox.patching.structure import holds_replacements
from torchapprox.patching.unpatching import make_all_dense, recover_origins


def resize_token_embeddings(
    original: Callable,
    model: Any,
    new_num_tokens: Any = None,
    pad_to_multiple_of: Any = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Makes a replaced output head dense first, unless its size stays the same."""
    head = model.get_output_embeddings() if holds_replacements(model) else None
    if not isinstance(head, ApproxLinear):
        return original(model, new_num_tokens, pad_to_multiple_of, *args, **kwargs)
    embedding = model.get_input_embeddings()
    size = embedding.weight.shape[0] if new_num_tokens is None else new_num_tokens
    step = pad_to_multiple_of or 1
    if size == embedding.weight.shape[0] == head.out_features and isinstance(step, int) and size % step == 0:
        return embedding
    recover_origins(model)
    make_all_dense(head, "made dense again, to be resized", embedding.weight.requires_grad)
    resized = original(model, new_num_tokens, pad_to_multiple_of, *args, **kwargs)
    set_mark(model.get_output_embeddings(), mark_of(head) or "")
    return resized


def save_pretrained(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    """Records the patch in the saved config, whichever part was patched and whichever part is saved.

    The quantizer cannot do this: transformers asks only the saved model's own, and a patched part has no way
    to give one to the models that contain it.
    """
    given = inspect.signature(original).bind(model, *args, **kwargs).arguments
    with prepared_for_saving(model, given.get("state_dict"), given.get("save_original_format", True)):
        result = original(model, *args, **kwargs)
    if given.get("is_main_process", True):
        update_loading_note(given["save_directory"])
    return result
