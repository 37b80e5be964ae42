"""Sends a transformers model's attention to the native kernel, and all that the kernel lacks to its own."""

import functools
import inspect
import re
import sys
from typing import Any

from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface, PreTrainedConfig
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

from torchapprox.ops.transformer import attention as kernel

NAME = "torchapprox"

# Arguments that change nothing once the mask is built. With any other, the model's own attention runs.
HARMLESS = {
    "position_ids",
    "cache_position",
    "use_cache",
    "sliding_window",
    "output_hidden_states",
    "return_dict",
}


def attention_forward(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    dropout: float = 0.0,
    scaling: float | None = None,
    is_causal: bool | None = None,
    **kwargs: Any,
) -> tuple[Tensor, None]:
    """transformers' "sdpa" attention, with the same masks and the same meaning."""
    plain = all(given is None or given is False or name in HARMLESS for name, given in kwargs.items())
    if plain and not dropout and kernel.supports(query, key, value, attention_mask):
        causal = getattr(module, "is_causal", True) if is_causal is None else is_causal
        diagonal = 0 if causal and attention_mask is None and query.shape[2] > 1 else None
        return kernel.attention(query, key, value, attention_mask, scaling, diagonal), None
    return sdpa_attention_forward(
        module, query, key, value, attention_mask, dropout, scaling, is_causal, **kwargs
    )


AttentionInterface.register(NAME, attention_forward)
AttentionMaskInterface.register(NAME, sdpa_mask)


@functools.cache
def _source(module_name: str) -> str:
    try:
        return inspect.getsource(sys.modules[module_name])
    except (KeyError, OSError, TypeError):
        return ""


def use_kernel(model: nn.Module) -> int:
    """Switches each config that asks for "sdpa", and returns how many now use the kernel.

    A config is left alone when its modules do not use `AttentionInterface`, or compare its name with "sdpa".
    """
    users: dict[int, tuple[PreTrainedConfig, set[str]]] = {}
    for module in model.modules():
        config = module.__dict__.get("config")
        if isinstance(config, PreTrainedConfig) and config._attn_implementation in ("sdpa", NAME):
            users.setdefault(id(config), (config, set()))[1].add(_source(type(module).__module__))
    switched = 0
    for config, sources in users.values():
        dispatches = any("ALL_ATTENTION_FUNCTIONS" in source for source in sources)
        compares = any(re.search(r"_attn_implementation[^\n]*[\"']sdpa", source) for source in sources)
        if dispatches and not compares:
            config._attn_implementation_internal = NAME
            switched += 1
    return switched


def leave_kernel(model: nn.Module) -> None:
    for module in model.modules():
        config = module.__dict__.get("config")
        if isinstance(config, PreTrainedConfig) and config._attn_implementation == NAME:
            config._attn_implementation_internal = "sdpa"
