"""What a contest between whole models asks of a runtime, and PyTorch's answer.

Every call runs on as many threads as torch is set to at the time.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch

from studies.peers.conversions import Source
from studies.peers.turns import typical_seconds
from torchapprox import ApproxConfig, patch
from torchapprox.bench.decoding import Continuation, continue_greedily
from torchapprox.bench.encoders import Encoder, encode
from torchapprox.bench.models import load_model
from torchapprox.bench.scoring import model_logits
from torchapprox.bench.timing import seconds_of


@dataclass(frozen=True)
class Checkpoint(Source):
    name: str
    dtype: str  # in which torchapprox gets the model


class Decoder(Protocol):
    """A causal language model in some runtime. Token ids are (1, tokens)."""

    def logits(self, ids: torch.Tensor) -> Iterable[torch.Tensor]:
        """Every position's logits, as a `Predictor` gives them."""

    def prefill(self, ids: torch.Tensor) -> Callable[[], float]:
        """A turn that fills an empty cache and computes the last logits, and gives its seconds."""

    def decode(self, prompt: torch.Tensor, steps: int) -> Callable[[], Continuation]:
        """A turn of greedy steps. The prompt is read here, once for all turns."""


class TorchDecoder:
    def __init__(self, model: Any) -> None:
        self.model = model

    def logits(self, ids: torch.Tensor) -> Iterable[torch.Tensor]:
        return model_logits(self.model, ids)

    def prefill(self, ids: torch.Tensor) -> Callable[[], float]:
        return partial(typical_seconds, partial(seconds_of, partial(self._read, ids)))

    def decode(self, prompt: torch.Tensor, steps: int) -> Callable[[], Continuation]:
        cache = self._read(prompt[:, :-1]).cache
        return lambda: continue_greedily(self.model, prompt, steps, cache=copy.deepcopy(cache))

    def _read(self, ids: torch.Tensor) -> Any:
        return self.model(input_ids=ids, use_cache=True, logits_to_keep=1)


def stock_decoder(checkpoint: Checkpoint) -> Decoder:
    return TorchDecoder(checkpoint.model)


def patched_decoder(checkpoint: Checkpoint, fuse: bool) -> Decoder:
    return TorchDecoder(_patched(checkpoint, fuse))


def stock_encoder(checkpoint: Checkpoint) -> Encoder:
    return partial(encode, checkpoint.model)


def patched_encoder(checkpoint: Checkpoint, fuse: bool) -> Encoder:
    return partial(encode, _patched(checkpoint, fuse))


def _patched(checkpoint: Checkpoint, fuse: bool) -> Any:
    """As a user would: loaded afresh, and patched with no data."""
    return patch(load_model(checkpoint.name, dtype=checkpoint.dtype), ApproxConfig(fuse=fuse))
