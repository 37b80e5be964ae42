"""Runs blocks natively: several in a row for a model's pass, or one for a call of that block."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchapprox.blocks import attention, caches, family, paging
from torchapprox.blocks.plan import AttentionPlan, Plan
from torchapprox.blocks.subclasses import once_per_class, stock_class
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.chain import Chain, Heads
from torchapprox.ops.transformer.context import AttentionContext, check_input

_CACHE_NAMES = ("cache", "past_key_values", "layer_past")


@once_per_class
def parameter_names(kind: type) -> tuple[str, ...]:
    """Those of the stock class's `forward`, in order."""
    parameters = list(inspect.signature(stock_class(kind).forward).parameters.values())[1:]
    return tuple(each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD)


def cache_name(block: nn.Module) -> str | None:
    return next((name for name in _CACHE_NAMES if name in parameter_names(type(block))), None)


def named_arguments(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """A call's arguments by name, without those that are None. Raises `Unsupported` for a malformed call."""
    given = dict(zip(parameter_names(kind), args, strict=False), **kwargs) if args else kwargs
    if len(given) != len(args) + len(kwargs):
        raise Unsupported("the arguments do not fit")
    return {name: value for name, value in given.items() if value is not None}


class Encoded(NamedTuple):
    """The encoder's (batch, keys, width) states, and the context in which cross-attention reads them."""

    states: Tensor
    context: AttentionContext


def run_blocks(
    plans: Sequence[Plan],
    hidden: Tensor,
    contexts: Sequence[AttentionContext],
    cache: Any = None,
    encoded: Encoded | None = None,
    is_causal: bool | None = None,
    last_tokens: int = 0,
) -> Tensor:
    """Runs blocks with attention in order. Raises `Unsupported` before it has changed anything.

    The caller has checked `hidden` with `check_input`. With `last_tokens`, only so many are returned.
    """
    attentions: list[Any] = [plan.attention for plan in plans]
    crosses = [plan.cross_attention for plan in plans]
    own_cache = caches.self_attention_part(cache, encoded is not None) if any(crosses) else cache
    slots = caches.slots(own_cache, [(each.cache_index, each.sublayer) for each in attentions], hidden)
    for plan, own, context, slot in zip(plans, attentions, contexts, slots, strict=True):
        _check_block(plan, hidden)
        _check_attention(own, context, slot.keys)
        if slot.pages is not None and (own.own_mask is not None or context.mask is not None):
            raise Unsupported("it has a mask or a bias of its own, beside a paged cache")
    stores = [] if encoded is None else [_cross_store(each, hidden, cache, encoded) for each in crosses]

    chain, tokens = Chain(hidden), hidden.shape[1]
    for index, (plan, own, context, slot) in enumerate(zip(plans, attentions, contexts, slots, strict=True)):
        causal = tokens > 1 and context.mask_dtype is None and not own.is_eager
        causal = causal and (own.is_causal if is_causal is None else is_causal)
        if own.own_mask is not None:
            mask = attention.with_own_mask(own.own_mask, context.mask, tokens, slot.keys)
            context = AttentionContext(hidden, mask)
        kept = last_tokens if index == len(plans) - 1 and not stores else 0
        beside = plan.feed_forward if plan.is_parallel else None
        chain.attend(
            own.sublayer, context, slot.keys, causal, slot.room, slot.update, kept, beside, slot.pages
        )
        if encoded is not None and (cross := plan.cross_attention):
            store = stores[index]
            heads = store.heads or store.keep(_encoded_heads(cross, encoded.states))
            chain.attend(cross.sublayer, encoded.context, store.keys, False, heads)
        if beside is None:
            chain.feed_forward(plan.feed_forward)
    output = chain.finish(plans[-1].table.clamps)
    for slot in slots:
        slot.commit()
    return output


def _encoded_heads(cross: AttentionPlan, states: Tensor) -> Heads:
    """Every block must read the same 16-bit states, so none takes the encoder's float32 ones."""
    return Chain(states, follows_block=False).keys_and_values(cross.keys_and_values)


def _check_block(plan: Plan, hidden: Tensor) -> None:
    if plan.width != hidden.shape[2]:
        raise Unsupported("the input has another width")
    if torch.is_grad_enabled() and plan.snapshot.needs_gradient():
        raise Unsupported("a weight needs a gradient")


def _check_attention(plan: Any, context: AttentionContext, keys: int) -> None:
    context.check(plan.sublayer, keys, plan.table.rotates_part)
    if plan.is_eager and context.mask_dtype is torch.bool:
        raise Unsupported("eager attention was given a boolean mask")
    if plan.own_mask is not None:
        attention.check_own_mask(plan.own_mask, keys)


def _cross_store(
    plan: AttentionPlan | None, hidden: Tensor, cache: Any, encoded: Encoded
) -> caches.CrossStore:
    states = encoded.states
    check_input(states, 3, (hidden.dtype,))
    if plan is None or (states.shape[0], states.shape[2]) != (hidden.shape[0], hidden.shape[2]):
        raise Unsupported("the encoder's states do not fit the block")
    store = caches.CrossStore(cache, plan.cache_index, plan.sublayer, states)
    _check_attention(plan, encoded.context, store.keys)
    return store


def own_bias(plan: Any, tokens: int, cache: Any) -> Tensor | None:
    """The position bias that an attention sublayer makes for itself, if it has a way to."""
    if plan.table.own_bias is None:
        return None
    if cache is None:
        return plan.table.own_bias(plan.module, tokens, tokens, 0)
    caches.check_cache(caches.self_attention_part(cache, False))
    keys = int(cache.get_mask_sizes(tokens, plan.cache_index)[0])
    return plan.table.own_bias(plan.module, tokens, keys, int(cache.get_seq_length(plan.cache_index)))


def run_block(plan: Plan, block: nn.Module, arguments: dict[str, Any]) -> Any:
    """What the block's `forward` returns for these named arguments. Raises `Unsupported` as `run_blocks`."""
    given, names = dict(arguments), parameter_names(type(block))
    hidden = given.pop("hidden_states", None)
    check_input(hidden, 3)
    if plan.table.mixer:
        return _run_hybrid(plan, plan.table.mixer, block, hidden, given)
    paging.gather_step(given)

    def take(name: str | None) -> Any:
        return given.pop(name, None) if name in names else None

    mask, angles, cache = take("attention_mask"), take("position_embeddings"), take(cache_name(block))
    bias, is_causal, encoded = take("position_bias"), given.pop("is_causal", None), None
    if plan.cross_attention and (states := take("encoder_hidden_states")) is not None:
        cross_bias = take("encoder_decoder_position_bias")
        encoded = Encoded(states, AttentionContext(hidden, take("encoder_attention_mask"), bias=cross_bias))
    if not attention.changes_nothing(given) or (encoded and is_causal is not None):
        raise Unsupported("it was given an argument that it does not know")
    if bias is None:
        bias = own_bias(plan.attention, hidden.shape[1], cache)
    output = run_blocks(
        [plan], hidden, [AttentionContext(hidden, mask, angles, bias)], cache, encoded, is_causal
    )
    if plan.table.returns is None:
        return output
    return output, *map({**arguments, "position_bias": bias}.get, plan.table.returns)


def _run_hybrid(
    plan: Plan, mixer: family.Mixer, block: nn.Module, hidden: Tensor, given: dict[str, Any]
) -> Tensor:
    """The mixer changes the cache, so nothing may raise `Unsupported` once it has run."""
    _check_block(plan, hidden)
    if torch.is_grad_enabled():
        raise Unsupported("its mixer may need a gradient")
    defaults = dict.fromkeys(parameter_names(type(block))[1:])
    if not attention.changes_nothing({name: given[name] for name in given.keys() - defaults.keys()}):
        raise Unsupported("it was given an argument that it does not know")
    passed = {name: value for name, value in (defaults | given).items() if name not in mixer.skipped}
    mixed = getattr(block, mixer.module)(hidden_states=getattr(block, mixer.norm)(hidden), **passed)
    summed = hidden + (mixed[0] if mixer.returns_weights else mixed)
    if (type(summed), summed.shape, summed.dtype) != (Tensor, hidden.shape, hidden.dtype):
        raise RuntimeError(f"{mixer.module} must return a tensor of its input's shape and dtype")
    chain = Chain(summed)
    chain.feed_forward(plan.feed_forward)
    return chain.finish()
