"""A block as native code sees it, and the one function that runs blocks natively."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.blocks import attention, caches, family
from torchapprox.blocks.describing import describe
from torchapprox.blocks.snapshot import BlockSnapshot
from torchapprox.blocks.stock_code import SDPA, code_of
from torchapprox.blocks.subclasses import once_per_class, stock_class
from torchapprox.compat.model_code import ATTENTION_NAME
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.chain import Chain
from torchapprox.ops.transformer.context import AttentionContext, check_input
from torchapprox.ops.transformer.sublayer import ATTENTION

_CACHE_NAMES = ("cache", "past_key_values", "layer_past")


@once_per_class
def parameter_names(kind: type) -> tuple[str, ...]:
    """Those of the stock class's `forward`, in order."""
    parameters = list(inspect.signature(stock_class(kind).forward).parameters.values())[1:]
    return tuple(each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD)


def named_arguments(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """A call's arguments by name, without those that are None. Raises `Unsupported` for a malformed call."""
    given = dict(zip(parameter_names(kind), args, strict=False), **kwargs) if args else kwargs
    if len(given) != len(args) + len(kwargs):
        raise Unsupported("the arguments do not fit")
    return {name: value for name, value in given.items() if value is not None}


class Plan:
    """What a block needs to run natively. It is valid for as long as the snapshot matches the block."""

    def __init__(self, block: nn.Module, table: family.Block, snapshot: BlockSnapshot) -> None:
        """Raises `Unsupported`."""
        self.table, self.snapshot = table, snapshot
        self.sublayers = describe(block, table, snapshot)
        self.attention = next(each for each in self.sublayers if each.kind == ATTENTION)
        self.width = self.attention.width

        own = table.attention
        self.cache_index = snapshot.setting(block, own.cache_index)
        self.is_causal = bool(snapshot.setting(block, f"{own.module}.is_causal"))
        implementation = snapshot.setting(block, f"{own.module}.config.{ATTENTION_NAME}")
        if implementation not in ("eager", SDPA, attention.RELEASED_NAME):
            raise Unsupported(f"it uses {implementation!r} attention")
        # Eager attention adds its mask to the scores, and is never causal without one.
        self.is_eager = implementation == "eager"
        self.own_mask = None
        if own.own_mask:
            owner, _, name = own.own_mask.rpartition(".")
            self.own_mask = snapshot.get(snapshot.module(owner)._buffers, name)
            if self.own_mask is None:
                raise Unsupported(f"it has no buffer {own.own_mask}")

        classes = dict.fromkeys(map(type, (block, *snapshot.modules.values())))
        cache_code = () if self.cache_index is None else caches.METHODS
        self.code = code_of(*classes, *cache_code, *(() if self.is_eager else (SDPA,)))

    @staticmethod
    def cache_name(block: nn.Module) -> str | None:
        return next((name for name in _CACHE_NAMES if name in parameter_names(type(block))), None)


def run_blocks(
    plans: Sequence[Plan],
    hidden: Tensor,
    contexts: Sequence[AttentionContext],
    cache: Any = None,
    is_causal: bool | None = None,
    last_tokens: int = 0,
) -> Tensor:
    """Runs blocks in order, each with its context. Raises `Unsupported` before it has changed anything.

    The caller has checked `hidden` with `check_input`. With `last_tokens`, only so many are returned.
    """
    tokens = hidden.shape[1]
    if torch.is_grad_enabled() and any(plan.snapshot.needs_gradient() for plan in plans):
        raise Unsupported("a weight needs a gradient")
    slots = caches.slots(cache, [(plan.cache_index, plan.attention) for plan in plans], hidden)
    for plan, context, slot in zip(plans, contexts, slots, strict=True):
        context.check(plan.attention, slot.keys)
        if plan.width != hidden.shape[2]:
            raise Unsupported("the input has another width")
        if plan.is_eager and context.mask is not None and not context.mask.is_floating_point():
            raise Unsupported("eager attention was given a boolean mask")
        if plan.own_mask is not None:
            attention.check_own_mask(plan.own_mask, slot.keys)

    chain = Chain(hidden)
    for index, (plan, context, slot) in enumerate(zip(plans, contexts, slots, strict=True)):
        if plan.own_mask is not None:
            context = AttentionContext(
                hidden, attention.with_own_mask(plan.own_mask, context.mask, tokens, slot.keys)
            )
        causal = tokens > 1 and context.mask is None and not plan.is_eager
        causal = causal and (plan.is_causal if is_causal is None else is_causal)
        kept = last_tokens if index == len(plans) - 1 else 0
        for sublayer in plan.sublayers:
            if sublayer is plan.attention:
                chain.attend(sublayer, context, slot.keys, causal, slot.room, slot.update, kept)
            else:
                chain.feed_forward(sublayer)
    output = chain.finish()
    for slot in slots:
        slot.commit()
    return output


def run_block(plan: Plan, block: nn.Module, given: dict[str, Any]) -> Any:
    """What the block's `forward` returns for these named arguments. Raises `Unsupported` as `run_blocks`."""
    given = dict(given)
    hidden, mask = given.pop("hidden_states", None), given.pop("attention_mask", None)
    cache, is_causal = given.pop(plan.cache_name(block) or "", None), given.pop("is_causal", None)
    angles = (
        given.pop("position_embeddings", ())
        if "position_embeddings" in parameter_names(type(block))
        else None
    )
    if not attention.changes_nothing(given):
        raise Unsupported("it was given an argument that it does not know")
    check_input(hidden, 3)
    output = run_blocks([plan], hidden, [AttentionContext(hidden, mask, angles)], cache, is_causal)
    return (output, None) if plan.table.returns_weights else output
