"""Wrappers of Whisper's timing of words.

transformers turns `output_attentions` on for it, in every block of the encoder too, though it reads only
cross-attention's weights. It then aligns tokens and frames in a Python loop over every pair.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchapprox.blocks.native_model import NativeModel
from torchapprox.blocks.run import callers
from torchapprox.integrations.generation import asks_for

_BOTH, _TOKEN, _FRAME = range(3)  # what advances in a step of the path


def generate(original: Callable[..., Any], model: Any, *args: Any, **kwargs: Any) -> Any:
    """A caller who asks for the weights, or for the dict that holds them, gets them all, from the modules."""
    shown = any(asks_for(name, model, kwargs) for name in ("output_attentions", "return_dict_in_generate"))
    times_words = bool(kwargs.get("return_token_timestamps")) and len(args) <= 1
    with callers.saying(
        callers.aligning, times_words and not shown and isinstance(model.get_decoder(), NativeModel)
    ):
        return original(model, *args, **kwargs)


def warp_time(original: Callable[..., Any], matrix: np.ndarray) -> Any:
    """The cheapest path through a (tokens, frames) matrix, with transformers' roundings and ties.

    A cell needs only the two antidiagonals before its own, so each of those is one step.
    """
    if not (callers.aligning.get() and matrix.size):
        return original(matrix)
    tokens, frames = matrix.shape
    rows = np.arange(1, tokens + 1)[:, None]
    # Cell (i, j), counted from 1, lies at [i + j, i]. Cells outside the matrix cost infinity.
    own = np.full((tokens + frames + 1, tokens + 1), np.inf, np.result_type(matrix, np.float32))
    own[rows + np.arange(1, frames + 1), rows] = matrix
    cost, steps = np.full(own.shape, np.inf, np.float32), np.full(own.shape, _FRAME, np.int8)
    cost[0, 0] = 0
    for at in range(2, len(own)):
        low, high = max(1, at - frames), min(tokens, at - 1) + 1
        both, token, frame = (
            cost[at - 2, low - 1 : high - 1],
            cost[at - 1, low - 1 : high - 1],
            cost[at - 1, low:high],
        )
        takes_both, takes_token = both < np.minimum(token, frame), token < np.minimum(both, frame)
        cost[at, low:high] = own[at, low:high] + np.where(
            takes_both, both, np.where(takes_token, token, frame)
        )
        steps[at, low:high] -= 2 * takes_both + takes_token
    path, i, j = [], tokens, frames
    while i or j:
        path.append((i - 1, j - 1))
        step = _TOKEN if not j else steps[i + j, i]
        i, j = i - int(step != _FRAME), j - int(step != _TOKEN)
    return tuple(np.array(path[::-1]).T)
