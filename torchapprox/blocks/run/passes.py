"""The plain call of a base model: one body for all decoders, and one for all encoders.

Embeddings, rotary angles and the last norm are the model's own modules. Only the blocks in between run
natively. Each body raises `Unsupported` before it changes anything.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache, masking_utils, modeling_outputs

from torchapprox.blocks.families.tables import Decoder, Encoder, Model, Read
from torchapprox.blocks.guards.arguments import parameter_names, require_unread
from torchapprox.blocks.plan.plan import Plan
from torchapprox.blocks.run import caches, callers, masks, paging
from torchapprox.blocks.run.running import Encoded, run_blocks
from torchapprox.blocks.run.skipping import Work, work_for
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.batch import Batch, Packing, check_input

_FULL, _SLIDING = "full_attention", "sliding_attention"
# Names in `masking_utils`.
_CAUSAL_MASKS = {_FULL: "create_causal_mask", _SLIDING: "create_sliding_window_causal_mask"}
_TWO_WAY_MASKS = {_FULL: "create_bidirectional_mask", _SLIDING: "create_bidirectional_sliding_window_mask"}
_INPUTS = frozenset(("input_ids", "inputs_embeds", "pixel_values", "input_features"))
_DECODER_ARGUMENTS = ("input_ids", "inputs_embeds", "attention_mask", "position_ids", "cache", "use_cache")
_CROSS_ARGUMENTS = ("encoder_hidden_states", "encoder_attention_mask")


def decode(
    model: Any, table: Decoder, plans: list[Plan], given: dict[str, Any], read: Read | None = None
) -> Any:
    """With `read.last`, the output may have the hidden states of only so many tokens."""
    used = _DECODER_ARGUMENTS + _CROSS_ARGUMENTS if table.reads_encoder else _DECODER_ARGUMENTS
    given = _own_arguments(model, table, plans, given, used)
    cache: Any = given.get("cache")
    config, states = model.config, given.get("encoder_hidden_states")
    use_cache, is_paged = given.get("use_cache", config.use_cache), type(cache) is paging.PagedStep
    if is_paged and "position_ids" not in given:
        raise Unsupported("it was given a paged cache, but no positions")
    if cache is not None and not is_paged:
        caches.check_cache(caches.self_attention_part(cache, False) if table.reads_encoder else cache)
        if not use_cache:
            raise Unsupported("it was given a cache, but no use_cache")
    if table.reads_encoder and (states is None or (use_cache and cache is None)):
        raise Unsupported("it was not given the encoder's states and a cache for them")

    embedded = given.get("inputs_embeds")
    if embedded is None:
        embedded = getattr(model, table.tokens)(given["input_ids"])
    check_input(embedded, 3)
    tokens = embedded.shape[1]
    if use_cache and cache is None:
        cache = DynamicCache(config=config)
    own_cache: Any = caches.self_attention_part(cache, True) if table.reads_encoder else cache
    past = 0 if cache is None or is_paged else own_cache.get_seq_length()
    mask, positions = given.get("attention_mask"), given.get("position_ids")
    # With no mask and no cache, positions that start again mark packed sequences.
    is_flat = positions is None or mask is not None or cache is not None or _only_count_up(positions)
    if positions is None:
        positions = (torch.arange(tokens, device="cpu") + past)[None]
    hidden = embedded if table.start is None else table.start(model, embedded, positions, past, given)
    check_input(hidden, 3)

    generation = callers.generation.get()
    is_flat = is_flat and not is_paged and not (cache is not None and own_cache.is_compileable)
    shows_cache = cache is not None and not (generation and generation.hides_cache)
    if is_paged or states is not None:
        read = None
    work = work_for(model, plans, hidden, mask, int(past), True, is_flat, read, shows_cache)
    attentions: list[Any] = [plan.attention for plan in plans]
    slots = caches.slots(own_cache, attentions, hidden, bool(work.packing.spans), bool(generation))

    def make_mask(kind: str) -> Any:
        if is_paged:
            return None
        return getattr(masking_utils, _CAUSAL_MASKS[kind])(config, embedded, mask, own_cache, positions)

    rotary = table.rotary and getattr(model, table.rotary)
    if rotary and is_paged and paging.angles_follow_length(config):
        rotary = cache.by_request(rotary)
    bias = masks.own_bias(attentions[0], tokens, own_cache)
    batches = _batches(model, table, plans, work, slots, hidden, rotary, positions, mask, make_mask, bias)
    encoded, extras = None, {}
    if states is not None:
        batch = _cross_batch(config, plans[0].cross_attention, work.packing, embedded, given)
        encoded = Encoded(states, batch, cache, [] if callers.aligning.get() else None)

    output = _finish(model, table, run_blocks(plans, hidden, batches, slots, encoded, work.kept))
    if encoded and encoded.weights is not None:
        extras = {"attentions": (), "cross_attentions": tuple(encoded.weights)}
    returned = cache.cache if is_paged else cache
    return getattr(modeling_outputs, table.output)(last_hidden_state=output, cache=returned, **extras)


def encode(
    model: Any, table: Encoder, plans: list[Plan], given: dict[str, Any], read: Read | None = None
) -> Any:
    """With `read.first`, the output may have the hidden states of only the first token."""
    given = _own_arguments(model, table, plans, given, (*table.embedded, "attention_mask", "position_ids"))
    mask, positions = given.get("attention_mask") if table.masks else None, given.get("position_ids")
    if positions is not None and mask is None:
        raise Unsupported("its positions may mark packed sequences")
    if "pixel_values" in given and given["pixel_values"].dtype is not model.dtype:
        raise Unsupported("its images have another dtype")

    inputs = {name: given.get(name) for name in table.embedded}
    hidden = model.embeddings(**inputs) if table.start is None else table.start(model, **inputs)
    check_input(hidden, 3)
    if positions is None and table.rotary:
        positions = torch.arange(hidden.shape[1], device="cpu")[None]

    def make_mask(kind: str) -> Any:
        return getattr(masking_utils, _TWO_WAY_MASKS[kind])(model.config, hidden, mask)

    work = work_for(model, plans, hidden, mask, 0, False, True, read, False)
    first: Any = plans[0].attention
    bias = table.bias(model, hidden) if table.bias else masks.own_bias(first, hidden.shape[1], None)
    slots, rotary = [caches.Slot(hidden.shape[1])] * len(plans), table.rotary and getattr(model, table.rotary)
    batches = _batches(model, table, plans, work, slots, hidden, rotary, positions, mask, make_mask, bias)

    output = _finish(model, table, run_blocks(plans, hidden, batches, slots, None, work.kept))
    pooler = model._modules.get("pooler")
    pooled = {} if pooler is None else {"pooler_output": pooler(output)}
    return getattr(modeling_outputs, table.output)(last_hidden_state=output, **pooled)


def _own_arguments(
    model: Any, table: Model, plans: list[Plan], given: dict[str, Any], used: tuple[str, ...]
) -> dict[str, Any]:
    """The arguments that the pass uses. The others must be ones that neither the model nor a block reads."""
    names = parameter_names(type(model))
    own = {name: given[name] for name in used if name in given and name in names}
    if len(own) < len(given):
        others = {name: value for name, value in given.items() if name not in own}
        require_unread(others, {*names, "position_ids", *plans[0].read_arguments} - {"use_cache"})
    if len(_INPUTS.intersection(own)) != 1:
        raise Unsupported("it needs exactly one kind of input")
    mask = own.get("attention_mask")
    is_plain = mask is None or (type(mask) is Tensor and mask.dim() in (2, 4))
    if not (is_plain or (table.takes_masks_by_type and type(mask) is dict)):
        raise Unsupported("its mask is not a plain one")
    return own


def _only_count_up(positions: Tensor) -> bool:
    return bool((positions.diff() == 1).all())


def _batches(
    model: Any,
    table: Model,
    plans: list[Plan],
    work: Work,
    slots: list[caches.Slot],
    hidden: Tensor,
    rotary: Any,
    positions: Any,
    mask: Any,
    make_mask: Callable[[str], Any],
    bias: Tensor | None,
) -> list[Batch]:
    """One for each of the model's blocks. Blocks that are alike share theirs."""
    kinds = table.layer_types(model)[: len(plans)] if table.layer_types else [_FULL] * len(plans)
    if len(kinds) != len(plans) or not set(kinds) <= {_FULL, _SLIDING}:
        raise Unsupported("the config does not describe its blocks")
    shared = rotary(hidden, positions) if rotary and not table.rotary_by_type else None
    angles = {
        kind: rotary(hidden, positions, kind) if table.rotary_by_type else shared for kind in set(kinds)
    }

    def batch_for(kind: str, own: Any, slot: caches.Slot) -> Batch:
        if not work.in_numbers:
            finished = mask[kind] if type(mask) is dict else make_mask(kind)
            return masks.masked_batch(own, work.packing, slot, finished, bias, angles[kind])
        window = getattr(model.config, "sliding_window", None) if kind == _SLIDING else None
        if kind == _SLIDING and not (type(window) is int and window > 0):
            raise Unsupported("the config has no window")
        if slot.update or slot.dropped + slot.keys != work.length:
            raise Unsupported("the cache's layers differ in length")
        causal = isinstance(table, Decoder)
        return masks.numbered_batch(work.packing, slot, work.padding, causal, window, bias, angles[kind])

    made: dict[Any, Batch] = {}
    batches = []
    for kind, plan, slot in zip(kinds, plans, slots, strict=True):
        own: Any = plan.attention
        key = kind, slot.keys, slot.dropped, slot.requests, own.is_causal, own.is_eager
        if key not in made:
            made[key] = batch_for(kind, own, slot)
        batches.append(made[key])
    return batches


def _cross_batch(config: Any, plan: Any, packing: Packing, embedded: Tensor, given: dict[str, Any]) -> Batch:
    states, mask = given["encoder_hidden_states"], given.get("encoder_attention_mask")
    check_input(states, 3)
    slot = caches.Slot(states.shape[1])
    if masks.is_flat(mask, packing.sequences, slot.keys):
        padding = masks.padding_of(mask)
        if padding is None or all(end for _, end in padding.spans):
            return masks.numbered_batch(packing, slot, padding)
    mask = masking_utils.create_bidirectional_mask(config, embedded, mask, encoder_hidden_states=states)
    return masks.masked_batch(plan, packing, slot, mask)


def _finish(model: Any, table: Model, hidden: Tensor) -> Tensor:
    for name in table.finish:
        if (module := getattr(model, name)) is not None:
            hidden = module(hidden)
    return hidden
