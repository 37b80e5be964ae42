"""Sends attention to the native kernel, for blocks that run on their modules and for every other model."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.blocks.guards.arguments import ATTENTION_OPTIONS, first_read
from torchapprox.blocks.guards.hooks import has_hooks
from torchapprox.blocks.guards.stock_code import RELEASED_NAME, SDPA, code_of
from torchapprox.blocks.subclasses import Fused
from torchapprox.compat.model_code import ATTENTION_NAME, has_global_hooks
from torchapprox.ops.runtime import native
from torchapprox.ops.transformer import attention as kernel

MARK = "_torchapprox_attention"  # on each module whose "sdpa" attention goes to the kernel


def dispatches(module: nn.Module) -> bool:
    """Whether the module may look its attention function up in transformers' registry."""
    file = sys.modules.get(type(module).__module__)
    attends = "is_causal" in vars(module) or "Attention" in type(module).__name__
    return attends and "config" in vars(module) and hasattr(file, "ALL_ATTENTION_FUNCTIONS")


def uses_kernel(module: nn.Module) -> bool:
    name = getattr(vars(module).get("config"), ATTENTION_NAME, None)
    return (
        name == RELEASED_NAME
        or (name == SDPA and MARK in vars(module))
        or isinstance(module, OwnMaskAttention)
    )


def sdpa(original: Callable[..., Any], module: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """Wraps transformers' "sdpa" attention function. It changes nothing for a module that was not fused."""
    if native.unobserved() and uses_kernel(module) and not code_of(SDPA).replaced():
        output = _on_kernel(module, *args, **kwargs)
        if output is not None:
            return output, None
    return original(module, *args, **kwargs)


def paged_eager(original: Callable[..., Any], module: nn.Module, *args: Any, **kwargs: Any) -> Any:
    """Wraps continuous batching's eager attention, which drops a soft cap. A fused module keeps its cap."""
    if MARK in vars(module) and kwargs.get("softcap"):
        original = getattr(sys.modules[type(module).__module__], "eager_attention_forward", original)
    return original(module, *args, **kwargs)


def _on_kernel(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    dropout: float = 0.0,
    scaling: float | None = None,
    is_causal: bool | None = None,
    *more: Any,
    **kwargs: Any,
) -> Tensor | None:
    if (
        dropout
        or more
        or first_read(kwargs, ATTENTION_OPTIONS)
        or not kernel.supports(query, key, value, attention_mask)
    ):
        return None
    causal = getattr(module, "is_causal", True) if is_causal is None else is_causal
    diagonal = 0 if causal and attention_mask is None and query.shape[2] > 1 else None
    return kernel.attention(query, key, value, attention_mask, scaling, diagonal)


def with_own_mask(own: Tensor, mask: Tensor | None, queries: int, keys: int) -> Tensor:
    """Joins a mask with the boolean buffer that holds GPT-Neo's causal mask and local window."""
    seen = own[:, :, keys - queries : keys, :keys]
    if mask is None or mask.dtype is torch.bool:
        return seen if mask is None else seen & mask
    return torch.where(seen, mask, torch.finfo(mask.dtype).min)


_weights_unwanted = ContextVar("torchapprox_weights_unwanted", default=False)


class OwnMaskAttention(Fused):
    """GPT-Neo's attention, which does not use transformers' registry. The kernel cannot return weights."""

    attn_dropout: Any
    bias: Any

    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not native.unobserved():
            return self.stock_class.forward(self, *args, **kwargs)
        hooked = has_global_hooks() or has_hooks(self) or has_hooks(self.attn_dropout)
        overridden = "forward" in vars(self) or "forward" in vars(self.attn_dropout)
        wanted = len(args) > 1 or kwargs.get("output_attentions") or hooked or overridden
        token = _weights_unwanted.set(not (wanted or code_of(type(self), type(self.attn_dropout)).replaced()))
        try:
            return self.stock_class.forward(self, *args, **kwargs)
        finally:
            _weights_unwanted.reset(token)

    def _attn(self, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None = None) -> Any:
        additive = attention_mask is None or attention_mask.is_floating_point()
        plain = (
            additive and type(self.attn_dropout) is nn.Dropout and not (self.training and self.attn_dropout.p)
        )
        if plain and kernel.supports(query, key, value, attention_mask) and _weights_unwanted.get():
            mask = with_own_mask(self.bias, attention_mask, query.shape[2], key.shape[2])
            if kernel.supports(query, key, value, mask):
                return kernel.attention(query, key, value, mask, 1.0).transpose(1, 2), None
        return self.stock_class._attn(self, query, key, value, attention_mask)
