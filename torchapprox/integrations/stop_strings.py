"""A wrapper of transformers' `StopStringCriteria`.

It fetches and sorts the whole vocabulary on every call of `generate`, only to find its tables in a cache. For
a small model that takes as long as fifteen tokens.
"""

import weakref
from collections.abc import Callable
from typing import Any

from torchapprox.blocks.run import callers

_MOST_KEPT = 8  # sets of stop strings for each tokenizer, as in transformers' own cache
_states: weakref.WeakKeyDictionary[Any, dict[Any, dict[str, Any]]] = weakref.WeakKeyDictionary()


def init(original: Callable[..., None], criteria: Any, tokenizer: Any, stop_strings: Any) -> None:
    backend = getattr(tokenizer, "backend_tokenizer", None)
    generation = callers.generation.get()
    if backend is None or not (generation and generation.is_native):
        return original(criteria, tokenizer, stop_strings)
    # A tokenizer's vocabulary changes only by added tokens.
    added = tuple((index, token.content) for index, token in backend.get_added_tokens_decoder().items())
    strings = (stop_strings,) if isinstance(stop_strings, str) else tuple(stop_strings)
    key = type(criteria), strings, tuple(sorted(added)), tokenizer.vocab_size, repr(backend.decoder)
    kept = _states.get(tokenizer, {})
    if key not in kept:
        original(criteria, tokenizer, strings)
        kept = _states[tokenizer] = dict([*kept.items(), (key, dict(vars(criteria)))][-_MOST_KEPT:])
    return vars(criteria).update(kept[key])
