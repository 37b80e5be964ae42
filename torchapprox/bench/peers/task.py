"""What every contender is given, and what it gives back."""

import contextlib
import hashlib
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn

from torchapprox import ops
from torchapprox.bench.models import shallow_copy
from torchapprox.bench.setups import with_torch_layers

Body = Callable[[torch.Tensor], torch.Tensor]  # token ids (1, context) to last hidden states
BodyForThreads = Callable[[int], Body]  # some runtimes fix their threads when they compile

_CAUSAL = "causal_without_mask"


class StatesOnly(nn.Module):
    """A model's body with one tensor in and one out, as exporters need."""

    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        self.body = body
        self.eval()

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        return self.body(input_ids=ids, use_cache=False).last_hidden_state


def _causal_attention(
    _: nn.Module, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, *__: Any, **options: Any
) -> tuple[torch.Tensor, None]:
    scale = options.get("scaling")
    mixed = nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True, scale=scale)
    return mixed.transpose(1, 2), None


def sums_saturate() -> bool:
    """Without VNNI, the peers' x86 int8 kernels overflow unless they keep to 7 bits."""
    features = " ".join(ops.processor_features())
    return "avx2" in features and "vnni" not in features


@dataclass(frozen=True)
class Task:
    model: Any
    calibration: list[torch.Tensor]  # batches (1, context) of real text, for the peers that need some
    cache: Path

    @property
    def example(self) -> torch.Tensor:
        return self.calibration[0]

    @cached_property
    def plain_body(self) -> StatesOnly:
        return StatesOnly(with_torch_layers(self.model.base_model))

    @cached_property
    def exportable_body(self) -> StatesOnly:
        """A traced model spells its causal mask out, which keeps runtimes from their quickest attention.

        Where it changes nothing, this body says "causal" instead.
        """
        transformers.AttentionInterface.register(_CAUSAL, _causal_attention)
        causal = shallow_copy(self.plain_body)
        causal.body.config._attn_implementation = _CAUSAL
        with torch.no_grad(), contextlib.suppress(RuntimeError):
            if torch.allclose(causal(self.example), self.plain_body(self.example), rtol=1e-3, atol=1e-3):
                return causal
        return self.plain_body

    def converted(self, file: str, packages: list[str], write: Callable[[Path], object]) -> Path:
        """The path of a converted model, which `write` makes unless an earlier run has.

        The cache is keyed by the weights, the calibration tokens and the converters' versions.
        """
        versions = [metadata.version(name) for name in ("torch", "transformers", *packages)]
        key = hashlib.sha256(f"{self._fingerprint} {versions}".encode()).hexdigest()[:16]
        folder = self.cache / f"{Path(file).stem}-{key}"
        if not folder.exists():
            self.cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.cache) as scratch:
                unfinished = Path(scratch, "model")
                unfinished.mkdir()
                write(unfinished / file)
                unfinished.rename(folder)
        return folder / file

    @cached_property
    def _fingerprint(self) -> str:
        digest = hashlib.sha256(self.model.config.to_json_string().encode())
        for tensor in (*self.model.parameters(), *self.calibration):
            digest.update(tensor.detach().contiguous().numpy().data)
        return f"{digest.hexdigest()} {tuple(self.example.shape)}"
