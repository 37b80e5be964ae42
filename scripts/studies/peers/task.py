"""The input and output types of the contenders for a model's body (the model without its head)."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import transformers
from torch import nn

from studies.peers.conversions import Source
from studies.setups import with_torch_layers
from torchapprox import ops
from torchapprox.bench.models import shallow_copy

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
    """Whether this is x86 without VNNI, where the peers' int8 kernels overflow unless weights have 7 bits."""
    features = " ".join(ops.processor_features())
    return "avx2" in features and "vnni" not in features


@dataclass(frozen=True)
class Task(Source):
    @property
    def example(self) -> torch.Tensor:
        return self.calibration[0]

    @cached_property
    def plain_body(self) -> StatesOnly:
        return StatesOnly(with_torch_layers(self.model.base_model))

    @cached_property
    def exportable_body(self) -> StatesOnly:
        """The body with `is_causal` attention in place of an explicit mask, if that gives the same output.

        A traced model contains its mask as a tensor, which keeps runtimes from using their quickest
        attention.
        """
        transformers.AttentionInterface.register(_CAUSAL, _causal_attention)
        causal = shallow_copy(self.plain_body)
        causal.body.config._attn_implementation = _CAUSAL
        with torch.no_grad(), contextlib.suppress(RuntimeError):
            if torch.allclose(causal(self.example), self.plain_body(self.example), rtol=1e-3, atol=1e-3):
                return causal
        return self.plain_body
