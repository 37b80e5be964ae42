"""Wrappers of transformers' functions."""

import inspect
from collections.abc import Callable
from typing import Any

from torchapprox.checkpoints.model_card import update_loading_note
from torchapprox.checkpoints.saving import prepared_for_saving
from torchapprox.nn.marks import set_mark
from torchapprox.nn.origin import make_dense, sharers
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.structure import holds_replacements
from torchapprox.patching.swap.ties import defer_ties, has_edited_ties, make_declared_ties
from torchapprox.patching.unpatching import make_all_dense, recover_origins

_RESIZED = "made dense again, to be resized"


def resize_token_embeddings(
    original: Callable,
    model: Any,
    new_num_tokens: Any = None,
    pad_to_multiple_of: Any = None,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Makes a replaced output head or table dense first, unless the size stays the same."""
    if not holds_replacements(model):
        return original(model, new_num_tokens, pad_to_multiple_of, *args, **kwargs)
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    replaced = [each for each in (*sharers(embedding), head) if isinstance(each, Replacement)]
    if not replaced:
        return original(model, new_num_tokens, pad_to_multiple_of, *args, **kwargs)
    sizes, step = {len(each.weight) for each in (embedding, *replaced)}, pad_to_multiple_of or 1
    size = len(embedding.weight) if new_num_tokens is None else new_num_tokens
    if sizes == {size} and isinstance(step, int) and size % step == 0:
        model.set_input_embeddings(embedding)  # some models give it to their encoder and decoder
        if new_num_tokens is not None or pad_to_multiple_of is not None:
            model.config.get_text_config().vocab_size = size
            model.tie_weights()
        return embedding
    recover_origins(model)
    make_dense(embedding, _RESIZED)
    if isinstance(head, Replacement):
        make_all_dense(head, _RESIZED, embedding.weight.requires_grad)
    resized = original(model, new_num_tokens, pad_to_multiple_of, *args, **kwargs)
    if head in replaced:
        set_mark(model.get_output_embeddings(), _RESIZED)
    return resized


def tie_weights(original: Callable, model: Any, *args: Any, **kwargs: Any) -> Any:
    """Makes the ties of replaced weights, which transformers cannot find among the parameters."""
    if has_edited_ties(model):
        missing = args[0] if args else kwargs.get("missing_keys")
        if missing is None:
            make_declared_ties(model)
        else:  # `from_pretrained` is calling
            defer_ties(model, missing)
    return original(model, *args, **kwargs)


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
