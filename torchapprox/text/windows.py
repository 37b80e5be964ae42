"""Tokenize a text, and cut it into windows of a fixed length."""

import warnings
from functools import partial
from typing import Any

import torch

from torchapprox.text.sources import Text

MAX_CHARACTERS = 1 << 24  # tokenizers need about a hundred bytes of memory for each character
SHORTEST_TEXT = 16  # tokens

_UNSETTLED_TOKENS = 64  # cutting a text short can change its last few tokens


def read_tokens(text: Text, tokenizer: Any, limit: int | None = None) -> torch.Tensor:
    """The text's first `limit` tokens. They are those of the whole text, but only enough of it is read."""
    if text.has_special_tokens:
        tokenizer = partial(tokenizer, add_special_tokens=False)
    pieces = iter(text.pieces)
    read: list[str] = []
    length = 0
    enough = MAX_CHARACTERS if limit is None else 5 * (limit + _UNSETTLED_TOKENS)
    while True:
        while length <= min(enough, MAX_CHARACTERS) and (piece := next(pieces, None)) is not None:
            read.append(piece)
            length += len(piece)
        if length > MAX_CHARACTERS:
            raise ValueError(
                f"{text.name} goes past the limit of {MAX_CHARACTERS:,} characters: "
                "take a smaller part of it with --windows"
            )
        ended, content = length <= enough, "".join(read)
        if ended and not content.strip():
            raise ValueError(f"{text.name} is empty")
        tokens = tokenizer(content, return_attention_mask=False, verbose=False)["input_ids"]
        if ended or limit is None or len(tokens) >= limit + _UNSETTLED_TOKENS:
            if text.skipped.count:
                warnings.warn(f"column {text.column!r} of {text.name}: {text.skipped}", stacklevel=2)
            return torch.tensor(tokens[:limit], dtype=torch.long)
        enough = 2 * length


def read_windows(
    text: Text, tokenizer: Any, context: int, count: int | None = None, *, shrink: bool = False
) -> list[torch.Tensor]:
    """The first `count` disjoint windows of `context` tokens, or all of them. The last may be shorter.

    The text must fill one window. With `shrink`, one that does not becomes a single short window.
    """
    tokens = read_tokens(text, tokenizer, None if count is None else count * context)
    if len(tokens) < (min(context, SHORTEST_TEXT) if shrink else context):
        need = (
            f"at least {SHORTEST_TEXT} are needed" if shrink else f"one window (--context) takes {context:,}"
        )
        raise ValueError(
            f"{text.name} is too short: it has {len(tokens):,} token{'s' * (len(tokens) != 1)}, {need}"
        )
    return [window for window in tokens.split(context) if len(window) > 1]  # one token predicts nothing


def read_passages(
    text: Text, tokenizer: Any, context: int, count: int | None = None, *, shrink: bool = False
) -> list[torch.Tensor]:
    """`read_windows` for an encoder, which expects its special tokens around every window."""
    sample = tokenizer("a", return_special_tokens_mask=True)
    ids, special = torch.tensor(sample["input_ids"]), sample["special_tokens_mask"]
    opening, closing = ids[: special.index(0)], ids[len(ids) - special[::-1].index(0) :]
    added = len(opening) + len(closing)
    if context < added + 2:
        raise ValueError(f"a window of {context} is too short: it needs {added} special tokens and 2 of text")
    bare = partial(tokenizer, add_special_tokens=False)
    windows = read_windows(text, bare, context - added, count, shrink=shrink)
    return [torch.cat([opening, window, closing]) for window in windows]


def stack_windows(windows: list[torch.Tensor], batch: int) -> list[torch.Tensor]:
    """Batches of up to `batch` windows. A short last window goes alone, so nothing is ever padded."""
    full = [window for window in windows if len(window) == len(windows[0])]
    batches = [torch.stack(full[start : start + batch]) for start in range(0, len(full), batch)]
    return batches + [window[None] for window in windows[len(full) :]]
