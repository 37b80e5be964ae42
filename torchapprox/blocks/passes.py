"""The plain call of a base model: one body for all decoders, and one for all encoders.

Embeddings, masks, rotary angles and the last norm are the model's own modules and transformers' own
functions. Only the blocks in between run natively. Each body raises `Unsupported` before it changes anything.
"""

from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache, modeling_outputs
from transformers.masking_utils import (
    create_bidirectional_mask,
    create_causal_mask,
    create_sliding_window_causal_mask,
)

from torchapprox.blocks.family import Decoder, Encoder, Model
from torchapprox.blocks.plan import Plan, run_blocks
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.context import AttentionContext, check_input

_CAUSAL_MASKS = {"full_attention": create_causal_mask, "sliding_attention": create_sliding_window_causal_mask}
_DECODER_ARGUMENTS = {"input_ids", "inputs_embeds", "attention_mask", "position_ids", "cache", "use_cache"}


def decode(model: Any, table: Decoder, plans: list[Plan], given: dict[str, Any], last_tokens: int = 0) -> Any:
    """With `last_tokens`, the output has the hidden states of only so many tokens."""
    config = model.config
    layer_types = table.layer_types(config)
    use_cache, cache, mask = (
        given.get("use_cache", config.use_cache),
        given.get("cache"),
        given.get("attention_mask"),
    )
    _check_arguments(given, _DECODER_ARGUMENTS)
    if len(layer_types) != len(plans) or not set(layer_types) <= _CAUSAL_MASKS.keys():
        raise Unsupported("the config does not describe its blocks")
    if cache is not None and not use_cache:
        raise Unsupported("it was given a cache, but no use_cache")

    hidden = (
        given["inputs_embeds"]
        if "inputs_embeds" in given
        else getattr(model, table.tokens)(given["input_ids"])
    )
    check_input(hidden, 3)
    if use_cache and cache is None:
        cache = DynamicCache(config=config)
    positions = given.get("position_ids")
    past = cache.get_seq_length() if cache is not None and (positions is None or table.add_positions) else 0
    if positions is None:
        positions = (torch.arange(hidden.shape[1], device="cpu") + past)[None]
    masks = {kind: _CAUSAL_MASKS[kind](config, hidden, mask, cache, positions) for kind in set(layer_types)}
    if table.add_positions:
        hidden = table.add_positions(model, hidden, positions, past, given)
        check_input(hidden, 3)
    angles = getattr(model, table.rotary)(hidden, positions) if table.rotary else None
    contexts = {kind: AttentionContext(hidden, each, angles) for kind, each in masks.items()}

    hidden = run_blocks(
        plans, hidden, [contexts[kind] for kind in layer_types], cache, last_tokens=last_tokens
    )
    return getattr(modeling_outputs, table.output)(
        last_hidden_state=_finish(model, table, hidden), cache=cache
    )


def encode(model: Any, table: Encoder, plans: list[Plan], given: dict[str, Any]) -> Any:
    config, mask = model.config, given.get("attention_mask")
    _check_arguments(given, {*table.embedded, "attention_mask"})
    if any(plan.is_causal for plan in plans) or getattr(config, "is_decoder", False):
        raise Unsupported("it is set up as a decoder")
    if "position_ids" in given and mask is None:
        raise Unsupported("its positions may mark packed sequences")
    if "pixel_values" in given and given["pixel_values"].dtype is not model.dtype:
        raise Unsupported("its images have another dtype")

    hidden = model.embeddings(**{name: given.get(name) for name in table.embedded})
    check_input(hidden, 3)
    context = AttentionContext(hidden, create_bidirectional_mask(config, hidden, mask))

    hidden = _finish(model, table, run_blocks(plans, hidden, [context] * len(plans)))
    pooler = getattr(model, "pooler", None)
    pooled = {} if pooler is None else {"pooler_output": pooler(hidden)}
    return getattr(modeling_outputs, table.output)(last_hidden_state=hidden, **pooled)


def _check_arguments(given: dict[str, Any], known: set[str]) -> None:
    if not given.keys() <= known:
        raise Unsupported("it was given an argument that the plain call does not have")
    if sum(name in given for name in ("input_ids", "inputs_embeds", "pixel_values")) != 1:
        raise Unsupported("it needs exactly one kind of input")
    mask = given.get("attention_mask")
    if mask is not None and not (type(mask) is Tensor and mask.dim() in (2, 4)):
        raise Unsupported("its mask is not a plain one")


def _finish(model: Any, table: Model, hidden: Tensor) -> Tensor:
    for name in table.finish:
        if (module := getattr(model, name)) is not None:
            hidden = module(hidden)
    return hidden
