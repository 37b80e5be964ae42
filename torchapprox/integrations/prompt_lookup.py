"""A wrapper of transformers' prompt lookup, which drafts what followed the same tokens before.

transformers drafts its whole count after any match, even of one token. On a GPU a longer step is free. On a
CPU ten rows can cost as much as three steps, so wrong drafts make it slower than plain decoding. Here a draft
follows the longest match, and is only as long as that match makes likely. The model still checks each token.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from torchapprox.blocks.run import callers

_CHANCE_MATCH = 2  # so many tokens often match by chance
_LONGEST_MATCH = 32


def get_candidates(
    original: Callable[..., Any], lookup: Any, input_ids: Any, *args: Any, **kwargs: Any
) -> Any:
    generation = callers.generation.get()
    if not (generation and generation.is_native and input_ids.is_cpu):
        return original(lookup, input_ids, *args, **kwargs)
    length = _longest_match(input_ids[0].numpy())
    if length <= _CHANCE_MATCH:
        return input_ids, None
    narrowed = copy.copy(lookup)
    narrowed.max_matching_ngram_size = length
    narrowed.num_output_tokens = min(lookup.num_output_tokens, 2 * (length - _CHANCE_MATCH) - 1)
    return original(narrowed, input_ids, *args, **kwargs)


def _longest_match(tokens: np.ndarray) -> int:
    """The length of the longest ending that also stands earlier."""
    ends, length = np.arange(len(tokens) - 1), 0
    while length < min(_LONGEST_MATCH, len(tokens)):
        ends = ends[ends >= length]
        if not len(ends := ends[tokens[ends - length] == tokens[-1 - length]]):
            break
        length += 1
    return length
