"""The contest between encoder-decoders: encode one input, and generate a fixed number of greedy tokens."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import torch

from studies.peers import entrants
from studies.peers.entrants import Checkpoint
from studies.peers.on_ctranslate2 import CTranslate2Generator, ctranslate2_contenders
from studies.peers.results import OURS, Result
from studies.peers.roster import Contender, announce
from studies.peers.whole_models import STOCK, Schedule, in_turns
from torchapprox.bench.generation import forced_logits, generate, score_logits
from torchapprox.bench.scoring import Score, total_scores
from torchapprox.bench.timing import seconds_of, using_threads

_SUPPRESSED = -1e30  # runtimes give a forbidden token the logit -inf, or the lowest float


class Generator(Protocol):
    """An encoder-decoder in some runtime. Its input is a batch of one: token ids, or sound features."""

    @property
    def size(self) -> int:
        """The bytes of the model on disk."""

    def seconds(self, inputs: torch.Tensor, steps: int) -> float:
        """Encode and generate once, and give the time that it took."""

    def trace(self, inputs: torch.Tensor, steps: int) -> tuple[torch.Tensor, torch.Tensor]:
        """The same work's tokens, with the decoder's prompt before them, and the logits of each step."""


class TorchGenerator:
    def __init__(self, model: Any) -> None:
        self.model = model

    @property
    def size(self) -> int:
        return entrants.saved_size(self.model)

    def seconds(self, inputs: torch.Tensor, steps: int) -> float:
        return seconds_of(partial(generate, self.model, inputs, steps))

    def trace(self, inputs: torch.Tensor, steps: int) -> tuple[torch.Tensor, torch.Tensor]:
        output = generate(self.model, inputs, steps, output_scores=True)
        return output.sequences, torch.stack(output.scores, dim=1)


def _patched(checkpoint: Checkpoint, fuse: bool) -> Generator:
    return TorchGenerator(entrants.patched_model(checkpoint, fuse))


GENERATORS: dict[str, Contender[Generator]] = {
    "stock": Contender(STOCK, lambda checkpoint: TorchGenerator(checkpoint.model)),
    **ctranslate2_contenders(CTranslate2Generator),
    "linear-only": Contender(f"{OURS}, approximation only", partial(_patched, fuse=False)),
    "default": Contender(OURS, partial(_patched, fuse=True)),
}


def score(exact: Any, generator: Generator, batches: Sequence[torch.Tensor], steps: int) -> Score:
    """The generator's KL from the exact model, along the tokens that it generates itself.

    CTranslate2 gives logits only for its own tokens, so the exact model follows the generator. The loss is
    the exact model's on those tokens.
    """
    scores = []
    for inputs in batches:
        tokens, logits = generator.trace(inputs, steps)
        reference = forced_logits(exact, inputs, tokens, steps).masked_fill(logits < _SUPPRESSED, -torch.inf)
        theirs, own = score_logits({"exact": reference, "own": logits}, tokens).values()
        scores.append({"": Score(theirs.loss, own.divergence, own.tokens)})
    return total_scores(scores)[""]


def results(
    generators: Mapping[str, Generator],
    scores: Mapping[str, Score],
    inputs: torch.Tensor,
    steps: int,
    schedule: Schedule,
) -> Iterator[Result]:
    case = (
        "30 seconds" if inputs.is_floating_point() else f"{inputs.numel():,} tokens"
    ) + f" in, {steps} out"
    turns = {label: partial(each.seconds, inputs, steps) for label, each in generators.items()}
    for count in schedule.threads:
        announce(f"generating, threads = {count}")
        with using_threads(count):
            for turn in turns.values():
                turn()
            timings = in_turns(turns, schedule)
        yield Result("generation", case, steps, count, timings, scores)
