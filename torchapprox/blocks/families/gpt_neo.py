"""GPT-Neo has its own attention class, with local windows and no scaling."""

from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from transformers.models.gpt_neo.modeling_gpt_neo import GPTNeoMLP, GPTNeoSelfAttention

from torchapprox.blocks.attention import worth_the_kernel
from torchapprox.blocks.families.feed_forward import ActivatedInEpilogue, watched
from torchapprox.ops.attention import attention

_weights_unwanted = ContextVar("torchapprox_weights_unwanted", default=False)


class FusedGPTNeoMLP(ActivatedInEpilogue, GPTNeoMLP):
    pass


class KernelGPTNeoSelfAttention(GPTNeoSelfAttention):
    uses_attention_kernel = True

    def forward(self, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return super().forward(hidden_states, *args, **kwargs)
        wanted = args or kwargs.get("output_attentions") or watched(self) or watched(self.attn_dropout)
        token = _weights_unwanted.set(not wanted)
        try:
            return super().forward(hidden_states, *args, **kwargs)
        finally:
            _weights_unwanted.reset(token)

    def _attn(self, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None = None) -> Any:
        additive = attention_mask is None or attention_mask.is_floating_point()
        plain = additive and not (self.training and self.attn_dropout.p)
        if not (plain and worth_the_kernel(query, key, value, attention_mask) and _weights_unwanted.get()):
            return super()._attn(query, key, value, attention_mask)
        window = self.config.window_size if self.attention_type == "local" else None
        diagonal = key.shape[2] - query.shape[2]
        return attention(query, key, value, attention_mask, 1.0, diagonal, window).transpose(1, 2), None


SUBCLASSES: dict[type, Any] = {
    GPTNeoMLP: FusedGPTNeoMLP,
    GPTNeoSelfAttention: KernelGPTNeoSelfAttention,
}
