"""Quicker subclasses for the modules of GPT-2 and GPT-Neo that no general interface reaches."""

from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from transformers.models.gpt2.modeling_gpt2 import GPT2MLP
from transformers.models.gpt_neo.modeling_gpt_neo import GPTNeoMLP, GPTNeoSelfAttention

from ..nn import ApproxLinear
from ..ops.attention import attention
from .activations import OnePass
from .attention import worth_the_kernel

_weights_unwanted = ContextVar("torchapprox_weights_unwanted", default=False)


def _watched(module: nn.Module) -> bool:
    """Whether a hook or a wrapper expects this module to be called, and to give all that it usually does."""
    everywhere = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
    return bool(
        everywhere or module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__
    )


class ActivatedInEpilogue(nn.Module):
    """A feed-forward block whose first layer applies the activation while its output is in cache.

    The block decides on each call, so the layer itself, called directly or hooked, never changes meaning.
    """

    c_fc: Any
    c_proj: Any
    act: Any
    dropout: Any

    def forward(self, hidden_states: Any) -> Tensor:
        first, act = self.c_fc, self.act
        fusable = not torch.is_grad_enabled() and type(first) is ApproxLinear and isinstance(act, OnePass)
        if torch.compiler.is_compiling() or not fusable or _watched(first) or _watched(act):
            return super().forward(hidden_states)
        return self.dropout(self.c_proj(first.forward_activated(hidden_states, act.kind)))


class FusedGPT2MLP(ActivatedInEpilogue, GPT2MLP):
    pass


class FusedGPTNeoMLP(ActivatedInEpilogue, GPTNeoMLP):
    pass


class KernelGPTNeoSelfAttention(GPTNeoSelfAttention):
    def forward(self, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return super().forward(hidden_states, *args, **kwargs)
        wanted = args or kwargs.get("output_attentions") or _watched(self) or _watched(self.attn_dropout)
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
    GPT2MLP: FusedGPT2MLP,
    GPTNeoMLP: FusedGPTNeoMLP,
    GPTNeoSelfAttention: KernelGPTNeoSelfAttention,
}
