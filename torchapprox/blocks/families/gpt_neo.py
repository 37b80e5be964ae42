"""GPT-Neo has its own attention class, with local windows and no scaling."""

from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from transformers.models.gpt_neo.modeling_gpt_neo import GPTNeoBlock, GPTNeoMLP, GPTNeoSelfAttention

from torchapprox.blocks.families.feed_forward import ActivatedInEpilogue
from torchapprox.blocks.family import Family
from torchapprox.blocks.native_block import NativeBlock
from torchapprox.blocks.watching import watched
from torchapprox.ops.transformer.attention import attention, supports

GPT_NEO = Family(
    attention_norm="ln_1",
    attention_in=("attn.attention.q_proj", "attn.attention.k_proj", "attn.attention.v_proj"),
    attention_out="attn.attention.out_proj",
    feed_forward_norm="ln_2",
    feed_forward_in=("mlp.c_fc",),
    activation="mlp.act",
    feed_forward_out="mlp.c_proj",
    head_size="attn.attention.head_dim",
    scale=1.0,
    cache_index="attn.attention.layer_id",
    own_mask="attn.attention.attention_type",
    returns_weights=True,
)

_weights_unwanted = ContextVar("torchapprox_weights_unwanted", default=False)


class NativeGPTNeoBlock(NativeBlock, GPTNeoBlock, family=GPT_NEO):
    pass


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
        if not (plain and supports(query, key, value, attention_mask) and _weights_unwanted.get()):
            return super()._attn(query, key, value, attention_mask)
        window = self.config.window_size if self.attention_type == "local" else None
        diagonal = key.shape[2] - query.shape[2]
        return attention(query, key, value, attention_mask, 1.0, diagonal, window).transpose(1, 2), None
