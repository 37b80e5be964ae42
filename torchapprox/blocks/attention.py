"""Sends attention to the native kernel, for blocks that run on their modules and for every other model."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.blocks.hooks import has_hooks
from torchapprox.blocks.stock_code import SDPA, code_of
from torchapprox.blocks.subclasses import Fused
from torchapprox.compat.model_code import ATTENTION_NAME, has_global_hooks
from torchapprox.compat.paged_cache import STEP_ARGUMENTS
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer import attention as kernel
from torchapprox.ops.transformer.context import check_input

MARK = "_torchapprox_attention"  # on each module whose "sdpa" attention goes to the kernel
RELEASED_NAME = "torchapprox"  # in the place of "sdpa", in the config of a model pickled with format 1 or 2

# Arguments that change nothing once the mask and the rotary angles are made.
_HARMLESS = {
    *("position_ids", "cache_position", "use_cache", "sliding_window"),
    *("output_hidden_states", "return_dict", "num_items_in_batch"),
}


def changes_nothing(arguments: dict[str, Any]) -> bool:
    return all(value is None or value is False or name in _HARMLESS for name, value in arguments.items())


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
        or not changes_nothing({name: kwargs[name] for name in kwargs.keys() - STEP_ARGUMENTS})
        or not kernel.supports(query, key, value, attention_mask)
    ):
        return None
    causal = getattr(module, "is_causal", True) if is_causal is None else is_causal
    diagonal = 0 if causal and attention_mask is None and query.shape[2] > 1 else None
    return kernel.attention(query, key, value, attention_mask, scaling, diagonal)


def check_own_mask(own: Tensor, keys: int) -> None:
    check_input(own, 4, (torch.bool,))
    if own.shape[:2] != (1, 1) or min(own.shape[2:]) < keys:
        raise Unsupported("the block's own mask does not fit")


def with_own_mask(own: Tensor, mask: Tensor | None, queries: int, keys: int) -> Tensor:
    """Joins an additive mask with the boolean buffer that holds GPT-Neo's causal mask and local window."""
    seen = own[:, :, keys - queries : keys, :keys]
    return seen if mask is None else torch.where(seen, mask, torch.finfo(mask.dtype).min)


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
