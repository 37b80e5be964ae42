"""The plain call of a base model: one body for all decoders, and one for all encoders.

Embeddings, masks, rotary angles and the last norm are the model's own modules and transformers' own
functions. Only the blocks in between run natively. Each body raises `Unsupported` before it changes anything.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache, masking_utils, modeling_outputs

from torchapprox.blocks import caches, paging
from torchapprox.blocks.family import Decoder, Encoder, Model
from torchapprox.blocks.plan import Plan
from torchapprox.blocks.running import Encoded, own_bias, parameter_names, run_blocks
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.context import AttentionContext, check_input

_FULL, _SLIDING = "full_attention", "sliding_attention"
# Names in `masking_utils`.
_CAUSAL_MASKS = {_FULL: "create_causal_mask", _SLIDING: "create_sliding_window_causal_mask"}
_TWO_WAY_MASKS = {_FULL: "create_bidirectional_mask", _SLIDING: "create_bidirectional_sliding_window_mask"}
_DECODER_ARGUMENTS = {"input_ids", "inputs_embeds", "attention_mask", "position_ids", "cache", "use_cache"}
_CROSS_ARGUMENTS = {"encoder_hidden_states", "encoder_attention_mask"}


def decode(model: Any, table: Decoder, plans: list[Plan], given: dict[str, Any], last_tokens: int = 0) -> Any:
    """With `last_tokens`, the output has the hidden states of only so many tokens."""
    config, cache, states = model.config, given.get("cache"), given.get("encoder_hidden_states")
    use_cache = given.get("use_cache", config.use_cache)
    _check_arguments(
        model,
        table,
        given,
        _DECODER_ARGUMENTS | _CROSS_ARGUMENTS if table.reads_encoder else _DECODER_ARGUMENTS,
    )
    is_paged = type(cache) is paging.PagedStep
    if is_paged and "position_ids" not in given:
        raise Unsupported("it was given a paged cache, but no positions")
    if cache is not None and not is_paged:
        caches.check_cache(caches.self_attention_part(cache, False) if table.reads_encoder else cache)
        if not use_cache:
            raise Unsupported("it was given a cache, but no use_cache")
    if table.reads_encoder and (states is None or (use_cache and cache is None)):
        raise Unsupported("it was not given the encoder's states and a cache for them")

    embedded = (
        given["inputs_embeds"]
        if "inputs_embeds" in given
        else getattr(model, table.tokens)(given["input_ids"])
    )
    check_input(embedded, 3)
    tokens = embedded.shape[1]
    if use_cache and cache is None:
        cache = DynamicCache(config=config)
    own_cache: Any = caches.self_attention_part(cache, True) if table.reads_encoder else cache
    positions = given.get("position_ids")
    needs_past = cache is not None and not is_paged and (positions is None or table.start)
    past = own_cache.get_seq_length() if needs_past else 0
    if positions is None:
        positions = (torch.arange(tokens, device="cpu") + past)[None]
    hidden = embedded if table.start is None else table.start(model, embedded, positions, past, given)
    check_input(hidden, 3)

    def make_mask(kind: str, mask: Any) -> Any:
        if is_paged:
            return None
        return getattr(masking_utils, _CAUSAL_MASKS[kind])(config, embedded, mask, own_cache, positions)

    bias = own_bias(plans[0].attention, tokens, own_cache)
    contexts = _contexts(model, table, len(plans), hidden, positions, given, make_mask, bias)
    encoded = None
    if states is not None:
        mask = given.get("encoder_attention_mask")
        if mask is not None:
            mask = masking_utils.create_bidirectional_mask(
                config, embedded, mask, encoder_hidden_states=states
            )
        encoded = Encoded(states, AttentionContext(hidden, mask))

    hidden = _finish(
        model, table, run_blocks(plans, hidden, contexts, cache, encoded, last_tokens=last_tokens)
    )
    returned = cache.cache if type(cache) is paging.PagedStep else cache
    return getattr(modeling_outputs, table.output)(last_hidden_state=hidden, cache=returned)


def encode(model: Any, table: Encoder, plans: list[Plan], given: dict[str, Any]) -> Any:
    config = model.config
    _check_arguments(model, table, given, {*table.embedded, "attention_mask", "position_ids"})
    if getattr(config, "is_decoder", False):
        raise Unsupported("it is set up as a decoder")
    if "position_ids" in given and "attention_mask" not in given:
        raise Unsupported("its positions may mark packed sequences")
    if "pixel_values" in given and given["pixel_values"].dtype is not model.dtype:
        raise Unsupported("its images have another dtype")

    hidden = model.embeddings(**{name: given.get(name) for name in table.embedded})
    check_input(hidden, 3)
    positions = given.get("position_ids")
    if positions is None and table.rotary:
        positions = torch.arange(hidden.shape[1], device="cpu")[None]

    def make_mask(kind: str, mask: Any) -> Any:
        return getattr(masking_utils, _TWO_WAY_MASKS[kind])(config, hidden, mask)

    bias = table.bias(model, hidden) if table.bias else None
    contexts = _contexts(model, table, len(plans), hidden, positions, given, make_mask, bias)

    output = _finish(model, table, run_blocks(plans, hidden, contexts))
    pooler = getattr(model, "pooler", None)
    pooled = {} if pooler is None else {"pooler_output": pooler(output)}
    return getattr(modeling_outputs, table.output)(last_hidden_state=output, **pooled)


def _check_arguments(model: Any, table: Model, given: dict[str, Any], known: set[str]) -> None:
    if not given.keys() <= known.intersection(parameter_names(type(model))):
        raise Unsupported("it was given an argument that the plain call does not have")
    if sum(name in given for name in ("input_ids", "inputs_embeds", "pixel_values")) != 1:
        raise Unsupported("it needs exactly one kind of input")
    mask = given.get("attention_mask")
    is_plain = mask is None or (type(mask) is Tensor and mask.dim() in (2, 4))
    if not (is_plain or (table.takes_masks_by_type and type(mask) is dict)):
        raise Unsupported("its mask is not a plain one")


def _contexts(
    model: Any,
    table: Model,
    count: int,
    hidden: Tensor,
    positions: Any,
    given: dict[str, Any],
    make_mask: Callable[[str, Any], Any],
    bias: Tensor | None,
) -> list[AttentionContext]:
    """One for each of the model's blocks. Blocks of one layer type share theirs."""
    layer_types = table.layer_types(model) if table.layer_types else [_FULL] * count
    if len(layer_types) != count or not set(layer_types) <= {_FULL, _SLIDING}:
        raise Unsupported("the config does not describe its blocks")
    mask, rotary = given.get("attention_mask"), table.rotary and getattr(model, table.rotary)
    if (
        rotary
        and type(step := given.get("cache")) is paging.PagedStep
        and paging.angles_follow_length(model.config)
    ):
        rotary = step.by_request(rotary)
    angles = rotary(hidden, positions) if rotary and not table.rotary_by_type else None
    contexts = {}
    for kind in set(layer_types):
        if rotary and table.rotary_by_type:
            angles = rotary(hidden, positions, kind)
        finished = mask[kind] if type(mask) is dict else make_mask(kind, mask)
        contexts[kind] = AttentionContext(hidden, finished, angles, bias)
    return [contexts[kind] for kind in layer_types]


def _finish(model: Any, table: Model, hidden: Tensor) -> Tensor:
    for name in table.finish:
        if (module := getattr(model, name)) is not None:
            hidden = module(hidden)
    return hidden
