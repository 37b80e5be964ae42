"""Texts and tables for measuring what a patch costs a language model."""

import argparse
import random
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path

import torch
from torch import nn

from torchapprox import ApproxLinear
from torchapprox.bench.scoring import Score
from torchapprox.bench.tables import markdown
from torchapprox.text import Text, read_lines


def code_text() -> Text:
    return Text("Python code (argparse)", "as it stands", read_lines(Path(argparse.__file__)))


def numbers_text() -> Text:
    """An endless seeded table of figures."""
    draw = random.Random(0)
    lines = (
        f"{row}, {draw.randrange(10**5)}, {draw.gauss(0, 100):.3f}, {draw.random():.6f}\n" for row in count()
    )
    return Text("a table of numbers", "as it stands", lines)


def score_rows(text: str, windows: int, scores: Mapping[str, Score]) -> list[list[object]]:
    """A row of `accuracy_table` for each score after the first, which is the exact model's."""
    (_, exact), *others = scores.items()
    return [
        [
            text,
            windows,
            name,
            f"{exact.perplexity:,.3f}",
            f"{score.perplexity:,.3f}",
            f"{score.perplexity / exact.perplexity - 1:+,.2%}",
            f"{score.kl:.5f}",
        ]
        for name, score in others
    ]


def accuracy_table(rows: Sequence[Sequence[object]]) -> str:
    return markdown(["Text", "Windows", "Patch", "Exact perplexity", "Perplexity", "Change", "KL"], rows)


def describe_patch(exact: nn.Module, patched: nn.Module, seconds: float) -> str:
    """How long the patch took, and the bytes that its layers hold beside those they replaced."""
    sizes = [
        (_bytes(layer), _bytes(exact.get_submodule(name)))
        for name, layer in patched.named_modules()
        if isinstance(layer, ApproxLinear)
    ]
    summary = (
        f"Patching replaced {len(sizes)} layers in {seconds:.1f} s (threads: {torch.get_num_threads()})."
    )
    if not sizes:
        return summary
    total = sum(held for held, _ in sizes) / sum(dense for _, dense in sizes)
    largest = max(held / dense for held, dense in sizes)
    return f"{summary} They hold {total:.3f} of their float32 bytes, and none more than {largest:.3f}."


def _bytes(module: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers()))
