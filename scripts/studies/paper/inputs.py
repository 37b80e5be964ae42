"""The paper's two kinds of input. Both repeat themselves, so their activations have low rank."""

from pathlib import Path
from typing import Any

import torch

from torchapprox.text import Text, builtin_text, read_lines, read_tokens, read_windows

SENTENCE = "The quick brown fox jumps over the lazy dog. "

_SHIFT = 24  # tokens, about one sentence


def repeated_sentence(tokenizer: Any, rows: int, context: int, sentence: str = SENTENCE) -> torch.Tensor:
    """A batch whose every row is one sentence, repeated to fill the context."""
    text = Text("the repeated sentence", "as it stands", [sentence.strip() + " "] * (context + 1))
    return read_windows(text, tokenizer, context, 1)[0].repeat(rows, 1)


def shifted_passage(tokenizer: Any, rows: int, context: int, path: Path | None = None) -> torch.Tensor:
    """A batch of shifted copies of one passage: the lines of `path`, or rotations of the built-in text."""
    if path is None:
        passage = read_windows(builtin_text(), tokenizer, context, 1)[0]
        return torch.stack([passage.roll(-_SHIFT * row) for row in range(rows)])
    lines = [line for line in "".join(read_lines(path)).split("\n") if line.strip()][:rows]
    if len(lines) < rows:
        raise ValueError(f"{path} has {len(lines)} lines, and a batch of {rows} needs one for each row")
    copies = [read_tokens(Text(str(path), "as it stands", [line]), tokenizer, context) for line in lines]
    shortest = min(map(len, copies))
    return torch.stack([copy[:shortest] for copy in copies])
