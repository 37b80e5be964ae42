"""Compares the finished model with the exact one, on inputs that were held out from fitting."""

import math
import statistics
from collections import defaultdict

import torch
from torch import Tensor

from torchapprox.patching.budget.inputs import GIVEN, INVENTED, SAMPLED, VARIED, Piece
from torchapprox.patching.budget.metrics import ModelError
from torchapprox.patching.budget.running import Runner
from torchapprox.patching.progress import Progress, progress_bar

# For each kind of input, the fraction of the allowed cost that its mean plus one standard error may use.
# Invented texts stand in for real languages that the model half knows, which can be over twice as sensitive.
_MARGINS = {GIVEN: 0.9, VARIED: 0.9, SAMPLED: 0.8, INVENTED: 0.45}
_OUTLIER = 2  # times the median piece


def unmeasurable(error: ModelError) -> ValueError:
    return ValueError(
        f"the exact model's output is empty, zero or not finite, so {error.setting} cannot be checked"
    )


class Checks:
    """The exact model's outputs on held-out inputs, against which each trial is measured."""

    def __init__(self) -> None:
        self._exact: list[tuple[Piece, float, tuple[Tensor, ...]]] = []

    @property
    def rows(self) -> int:
        return sum(piece.rows for piece, *_ in self._exact)

    def remember(self, runner: Runner, pieces: list[Piece], seed: int) -> None:
        """Records the exact model's output on each piece. Call it inside `runner.exact()`."""
        generator, error = torch.Generator().manual_seed(seed), runner.error
        for piece in pieces:
            rows = runner.rows(piece.batch)
            if rows.isnan().any() or rows.isposinf().any() or not math.isfinite(size := error.size(rows)):
                if piece.kind == VARIED:  # the model may not be defined there
                    continue
                raise unmeasurable(error)
            if size:
                self._exact.append((piece, size, error.remember(rows, generator)))
        if not self._exact:
            raise unmeasurable(error)

    def judge(self, runner: Runner, progress: Progress) -> tuple[float, float]:
        """The model's mean cost, and the cost with a safety margin on its worst kind of input.

        The user's input, its variations and the model's own text each have a mean, and the largest counts.
        """
        kinds = defaultdict(list)
        for piece, size, remembered in progress_bar(self._exact, "Checking", "pieces", progress):
            kinds[piece.kind].append(
                (runner.error.summed(runner.rows(piece.batch), *remembered) / size, size)
            )
        own_text = kinds.get(SAMPLED, []) + kinds.get(INVENTED, [])
        means = [_mean(pairs) for pairs in (kinds.get(GIVEN), kinds.get(VARIED), own_text) if pairs]
        if not all(map(math.isfinite, means)):
            return math.inf, math.inf
        cost = max(means)
        return cost, max(cost, *(_with_margin(kind, pairs) for kind, pairs in kinds.items()))


def _mean(pairs: list[tuple[float, float]]) -> float:
    return sum(cost * size for cost, size in pairs) / sum(size for _, size in pairs)


def _with_margin(kind: str, pairs: list[tuple[float, float]]) -> float:
    """The mean cost plus a standard error, over the kind's margin. `pairs` are each piece's cost and size."""
    if kind != GIVEN:  # cap outliers, which would otherwise raise both the mean and its standard error
        most = _OUTLIER * statistics.median(cost for cost, _ in pairs)
        pairs = [(min(cost, most), size) for cost, size in pairs]
    mean, count = _mean(pairs), len(pairs)
    squares = sum(((cost - mean) * size) ** 2 for cost, size in pairs)
    spread = (
        math.sqrt(squares * count / (count - 1)) / sum(size for _, size in pairs) if count > 1 else mean / 2
    )
    return (mean + spread) / _MARGINS[kind]
