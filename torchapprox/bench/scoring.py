"""Perplexity and KL divergence. Logits are computed a block of rows at a time, to bound the memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from torchapprox.bench.encoders import Deviation

# Takes token ids (windows, context) and gives the logits of all their positions in order, as consecutive
# blocks of `block_rows(vocabulary)` rows.
Predictor = Callable[[torch.Tensor], Iterable[torch.Tensor]]

LOGITS_IN_A_BLOCK = 1 << 24
LOGITS_IN_ONE_CALL = 1 << 26  # a timed pass with more than this applies the head in blocks
_SOFTMAX_ROWS = 16  # keeps the softmax's temporaries in cache


@dataclass(frozen=True)
class Score:
    """Sums over predicted tokens, in nats, so that the scores of separate windows add."""

    loss: float = 0.0
    divergence: float = 0.0
    tokens: int = 0

    def __add__(self, other: "Score") -> "Score":
        return Score(self.loss + other.loss, self.divergence + other.divergence, self.tokens + other.tokens)

    @property
    def perplexity(self) -> float:
        return torch.tensor(self.loss / self.tokens, dtype=torch.float64).exp().item()  # overflows to inf

    @property
    def kl(self) -> float:
        """Mean KL(reference ‖ this model) over the predicted tokens."""
        return max(self.divergence / self.tokens, 0.0)  # rounding can leave an exact copy just below zero


def block_rows(vocabulary: int) -> int:
    return max(1, LOGITS_IN_A_BLOCK // vocabulary)


def model_logits(model: Any, ids: torch.Tensor) -> Iterator[torch.Tensor]:
    """A causal language model as a `Predictor`: its body sees the whole batch, its head a block at a time."""
    head = model.get_output_embeddings()
    rows = block_rows(model.config.get_text_config().vocab_size)
    states, last_logits = _run_with_head_input(model, ids, lambda states: states[:1, -1:])
    head_is_last = torch.equal(last_logits, head(states[:1, -1:]))
    for block in states.flatten(0, 1).split(rows):
        if head_is_last:
            yield head(block)
        else:  # the model caps or scales its head's output, so the block must go through its forward
            yield _run_with_head_input(model, ids[:1, :1], lambda _, block=block: block[None])[1][0]  # type: ignore[misc]


def _run_with_head_input(
    model: Any, ids: torch.Tensor, substitute: Callable[[torch.Tensor], torch.Tensor]
) -> tuple[torch.Tensor, torch.Tensor]:
    """Run the model with `substitute(states)` in place of the states that reach its output head.

    Returns the original states, and the model's logits.
    """
    seen = []

    def intercept(_: torch.nn.Module, inputs: tuple[torch.Tensor, ...]) -> torch.Tensor:
        seen.append(inputs[0])
        return substitute(inputs[0])

    with model.get_output_embeddings().register_forward_pre_hook(intercept):
        logits = model(input_ids=ids, use_cache=False).logits
    if len(seen) != 1:
        raise ValueError(f"{type(model).__name__} does not call its output head once, so it cannot be scored")
    return seen[0], logits


@torch.inference_mode()
def prefill(model: Any, ids: torch.Tensor) -> None:
    """The pass that is timed: every position's logits, computed and thrown away."""
    if ids.numel() * model.config.get_text_config().vocab_size <= LOGITS_IN_ONE_CALL:
        model(input_ids=ids, use_cache=False)
    else:
        for _ in model_logits(model, ids):
            pass


@torch.inference_mode()
def score_batch(predictors: Mapping[str, Predictor], ids: torch.Tensor) -> dict[str, Score]:
    """Score each predictor on one batch of windows. The first is the reference for the divergence."""
    targets = ids.roll(-1, dims=1).flatten()
    predicts = torch.arange(ids.numel()) % ids.shape[1] != ids.shape[1] - 1
    loss = torch.zeros(len(predictors), ids.numel())
    divergence = torch.zeros_like(loss)
    start = 0
    for blocks in zip(*(predict(ids) for predict in predictors.values()), strict=True):
        for pieces in zip(*(block.split(_SOFTMAX_ROWS) for block in blocks), strict=True):
            rows = slice(start, start := start + len(pieces[0]))
            reference = pieces[0].float().log_softmax(1)
            weights = reference.exp()
            for index, logits in enumerate(pieces):
                log_probabilities = logits.float().log_softmax(1) if index else reference
                loss[index, rows] = -log_probabilities.gather(1, targets[rows, None])[:, 0]
                if (
                    index
                ):  # a token of probability 0 in the reference adds nothing, even if both logs are -inf
                    gap = (reference - log_probabilities).masked_fill_(weights == 0, 0)
                    divergence[index, rows] = gap.mul_(weights).sum(1)
    losses, divergences = (sums[:, predicts].double().sum(1).tolist() for sums in (loss, divergence))
    count = int(predicts.sum())
    return {name: Score(losses[i], divergences[i], count) for i, name in enumerate(predictors)}


Sums = TypeVar("Sums", Score, Deviation)


def total_scores(batches: Iterable[Mapping[str, Sums]]) -> dict[str, Sums]:
    totals: dict[str, Sums] = {}
    for scores in batches:
        for name, score in scores.items():
            totals[name] = totals[name] + score if name in totals else score
    return totals
