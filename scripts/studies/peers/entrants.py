"""The interfaces that the runtimes of whole models share, and their implementations in PyTorch.

Every call runs on as many threads as torch is set to at the time.
"""

import copy
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import torch

from studies.peers.conversions import Source
from studies.peers.turns import typical_seconds
from torchapprox import ApproxConfig, ApproxLinear, patch
from torchapprox.bench.decoding import Continuation, continue_greedily
from torchapprox.bench.encoders import Encoder, encode
from torchapprox.bench.models import load_model
from torchapprox.bench.scoring import model_logits
from torchapprox.bench.timing import seconds_of


@dataclass(frozen=True)
class Checkpoint(Source):
    """A `Source` that can also be loaded again, by its hub name or folder."""

    name: str
    dtype: str  # in which torchapprox gets the model


class Decoder(Protocol):
    """A causal language model in some runtime. Token ids are (1, tokens).

    A turn is a call that does the work once and times itself.
    """

    @property
    def size(self) -> int:
        """The bytes of the model on disk."""

    def logits(self, ids: torch.Tensor) -> Iterable[torch.Tensor]:
        """Every position's logits, as a `Predictor` gives them."""

    def prefill(self, ids: torch.Tensor) -> Callable[[], float]:
        """A turn that fills an empty cache and computes the last logits, and gives its seconds."""

    def decode(self, prompt: torch.Tensor, steps: int) -> Callable[[], Continuation]:
        """A turn of greedy steps. The prompt is read here, once for all turns."""


@dataclass(frozen=True)
class SizedEncoder:
    """An encoder in some runtime, with the bytes of its model on disk."""

    encode: Encoder
    size: int

    def __call__(self, ids: torch.Tensor) -> torch.Tensor:
        return self.encode(ids)


class TorchDecoder:
    def __init__(self, model: Any) -> None:
        self.model = model

    @property
    def size(self) -> int:
        return saved_size(self.model)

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


def patched_decoder(checkpoint: Checkpoint, fuse: bool = True, bits: int = 8) -> Decoder:
    return TorchDecoder(patched_model(checkpoint, fuse, bits))


def saved_decoder(_: Checkpoint, folder: Path) -> Decoder:
    return TorchDecoder(load_model(str(folder), dtype="auto"))


def stock_encoder(checkpoint: Checkpoint) -> SizedEncoder:
    return SizedEncoder(partial(encode, checkpoint.model), saved_size(checkpoint.model))


def patched_encoder(checkpoint: Checkpoint, fuse: bool) -> SizedEncoder:
    model = patched_model(checkpoint, fuse)
    return SizedEncoder(partial(encode, model), saved_size(model))


def saved_size(model: Any) -> int:
    """The bytes that `save_pretrained` writes. A dense model is not written: its weights are counted."""
    if not any(isinstance(module, ApproxLinear) for module in model.modules()):
        return sum(weight.nbytes for weight in model.parameters())
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        return sum(path.stat().st_size for path in Path(folder).iterdir())


def patched_model(checkpoint: Checkpoint, fuse: bool, bits: int = 8) -> Any:
    """As a user would: loaded afresh, and patched with no data."""
    return patch(load_model(checkpoint.name, dtype=checkpoint.dtype), ApproxConfig(fuse=fuse, bits=bits))
