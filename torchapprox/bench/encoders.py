"""The pass of an encoder of text, images or speech, and how far its output is from the exact one's."""

import math
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

import torch

from torchapprox.bench.models import has_head, model_input

Encoder = Callable[[torch.Tensor], torch.Tensor]  # a batch of token ids or of images to last hidden states


@dataclass(frozen=True)
class Deviation:
    """An encoder's error, held as sums of squares so that those of separate batches can be added."""

    states_gap: float = 0.0  # of the difference from the exact hidden states
    states: float = 0.0  # of the exact hidden states
    means_gap: float = 0.0  # the same two for each passage's mean over its tokens
    means: float = 0.0
    logits_gap: float = 0.0  # and for the logits of a task's head, if it has one
    logits: float = 0.0

    def __add__(self, other: "Deviation") -> "Deviation":
        return Deviation(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    @property
    def error(self) -> float:
        """The relative error of the last hidden state, in the Frobenius norm."""
        return _relative(self.states_gap, self.states)

    @property
    def embedding_error(self) -> float:
        """The same for each passage's mean over its tokens, which most sentence encoders give."""
        return _relative(self.means_gap, self.means)

    @property
    def head_error(self) -> float | None:
        return _relative(self.logits_gap, self.logits) if self.logits or self.logits_gap else None


def _relative(gap: float, size: float) -> float:
    if size == 0:
        return math.inf if gap else 0.0
    return math.sqrt(gap / size)


@torch.inference_mode()
def encode(model: Any, batch: torch.Tensor) -> torch.Tensor:
    """The pass that is timed, to the head's logits, or without a head to the last hidden state."""
    output = model(**model_input(model, batch))
    if "end_logits" in output:
        return torch.stack([output.start_logits, output.end_logits], -1)
    return output[0]


def score_encoders(models: Mapping[str, Any], batch: torch.Tensor) -> dict[str, Deviation]:
    """Each model's deviation on one batch, in its states and in its head. The first is the reference."""
    whole = deviations({name: partial(encode, model) for name, model in models.items()}, batch)
    if not any(map(has_head, models.values())):
        return whole
    bodies = deviations({name: partial(encode, model.base_model) for name, model in models.items()}, batch)
    return {
        name: replace(body, logits_gap=whole[name].states_gap, logits=whole[name].states)
        for name, body in bodies.items()
    }


def deviations(encoders: Mapping[str, Encoder], ids: torch.Tensor) -> dict[str, Deviation]:
    """Each encoder's deviation on one batch. The first is the reference."""
    found: dict[str, Deviation] = {}
    for name, encoder in encoders.items():
        states = encoder(ids).double()
        if not found:
            exact = states
        parts = (states - exact, exact, (states - exact).mean(1), exact.mean(1))
        found[name] = Deviation(*(part.square().sum().item() for part in parts))
    return found
