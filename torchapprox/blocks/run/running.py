"""Runs planned blocks in order, on one chain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchapprox.blocks.plan.plan import AttentionPlan, Plan
from torchapprox.blocks.run import caches, callers, masks
from torchapprox.ops.runtime.snapshot import Unsupported, needs_gradient
from torchapprox.ops.transformer.batch import Batch, Packing, Sight, check_input
from torchapprox.ops.transformer.chain import ATTEND, PROJECT, Chain
from torchapprox.ops.transformer.room import Room, new_room, returned_room
from torchapprox.ops.transformer.sublayer import Sublayer


class Encoded(NamedTuple):
    """The encoder's (sequences, keys, width) states, and how cross-attention reads them."""

    states: Tensor
    batch: Batch
    cache: Any  # the whole pair of caches, or None
    weights: list[Tensor] | None = None  # if given, takes each block's attention weights


def run_blocks(
    plans: Sequence[Plan],
    hidden: Tensor,
    batches: Sequence[Batch],
    slots: Sequence[caches.Slot],
    encoded: Encoded | None = None,
    kept: tuple[int, int] | None = None,
) -> Tensor:
    """Runs blocks with attention. Raises `Unsupported` before it has changed anything.

    The caller has checked `hidden` with `check_input`, and the batches share one packing. If `kept` gives a
    first column and an end, only those are returned, and the last block makes only keys of the others.
    """
    attentions: list[Any] = [plan.attention for plan in plans]
    check_blocks(plans, hidden)
    for own, batch, slot in zip(attentions, batches, slots, strict=True):
        batch.check(own.sublayer, slot.keys, own.table.rotates_part)
        if own.own_mask is not None:
            masks.check_own_mask(own.own_mask, batch)
    crossings = [_cross_slot(plan.cross_attention, hidden, encoded) for plan in plans] if encoded else []

    rounds = plans[0].rounds and not (callers.on_trial.get() or callers.aligning.get())
    chain = Chain(hidden, batches[0].packing, rounds=rounds)
    for index, (plan, own, batch, slot) in enumerate(zip(plans, attentions, batches, slots, strict=True)):
        if own.own_mask is not None:
            batch = masks.under_own_mask(own.own_mask, batch)
        narrows = kept if index == len(plans) - 1 else None
        if narrows or plan.is_parallel or slot.update:
            _attend_in_phases(chain, plan, own.sublayer, batch, slot, narrows, hidden.dtype)
        else:
            chain.attend(own.sublayer, batch, slot.room)
        if encoded and plan.cross_attention:
            _cross_attend(chain, plan.cross_attention, crossings[index], encoded)
        if not plan.is_parallel:
            chain.feed_forward(plan.feed_forward)
    output = chain.finish(plans[-1].table.clamps)
    for slot in slots:
        slot.commit()
    return output


def check_blocks(plans: Sequence[Plan], hidden: Tensor) -> None:
    if {plan.width for plan in plans} != {hidden.shape[2]}:
        raise Unsupported("the input has another width")
    if torch.is_grad_enabled() and any(plan.snapshot.needs_gradient() for plan in plans):
        raise needs_gradient()


def _attend_in_phases(
    chain: Chain,
    plan: Plan,
    attention: Sublayer,
    batch: Batch,
    slot: caches.Slot,
    kept: tuple[int, int] | None,
    dtype: torch.dtype,
) -> None:
    room = _project(chain, attention, batch, slot, dtype)
    if kept:
        batch = Batch(chain.keep(*kept), batch.sight, batch.mask)
    if plan.is_parallel:  # it reads the same stream as attention does, and not its result
        chain.feed_forward(plan.feed_forward)
    chain.attend(attention, batch, room, ATTEND)


def _project(chain: Chain, attention: Sublayer, batch: Batch, slot: caches.Slot, dtype: torch.dtype) -> Room:
    """Makes the tokens' queries, keys and values, and returns where all the slot's keys and values lie."""
    sequences, columns, spans = batch.packing
    heads, size = attention.key_heads, attention.head_size
    room = slot.room or new_room(
        (sequences, heads, columns, size),
        dtype if slot.update else chain.stored,
        zeroed=bool(spans and slot.update),
    )
    chain.attend(attention, batch, room, PROJECT)
    if slot.update is None:
        return room
    chain.run()
    return returned_room(*slot.update(room.keys, room.values), (sequences, heads, slot.keys, size))


def _cross_slot(plan: AttentionPlan | None, hidden: Tensor, encoded: Encoded) -> caches.CrossSlot:
    states = encoded.states
    check_input(states, 3, (hidden.dtype,))
    if plan is None or (states.shape[0], states.shape[2]) != (hidden.shape[0], hidden.shape[2]):
        raise Unsupported("the encoder's states do not fit the block")
    encoded.batch.check(plan.sublayer, states.shape[1])
    slot = caches.CrossSlot(encoded.cache, plan, states)
    room = slot.held or slot.fresh.room
    if encoded.weights is not None and room and room.keys.dtype is torch.int8:
        raise Unsupported("attention on an 8-bit cache gives no weights", "let generate make its own cache")
    return slot


def _cross_attend(chain: Chain, plan: AttentionPlan, slot: caches.CrossSlot, encoded: Encoded) -> None:
    states, batch, room, weights = encoded.states, encoded.batch, slot.held, None
    if room is None:
        # Every block must read the same 16-bit states, so none takes the encoder's float32 ones.
        every = Packing(*states.shape[:2])
        keys = Chain(states, every, follows_block=False, rounds=chain.stored is torch.int8)
        room = _project(
            keys, plan.keys_and_values, Batch(every, Sight(every.columns)), slot.fresh, states.dtype
        )
        keys.run()
        slot.commit()
    if encoded.weights is not None:
        sequences, columns, _ = batch.packing
        weights = torch.zeros(
            sequences, plan.sublayer.heads, columns, batch.keys, dtype=torch.float32, device="cpu"
        )
        encoded.weights.append(weights)
    chain.attend(plan.sublayer, batch, room, weights=weights)
