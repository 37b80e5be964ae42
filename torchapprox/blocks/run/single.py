"""One call of one block, with the arguments that transformers' own `forward` gives it."""

from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.blocks.families.tables import Mixer
from torchapprox.blocks.guards.arguments import CACHE_NAMES, parameter_names, require_unread
from torchapprox.blocks.plan.plan import Plan
from torchapprox.blocks.run import caches, masks, paging
from torchapprox.blocks.run.running import Encoded, check_blocks, run_blocks
from torchapprox.blocks.run.torch_layers import run_torch_layer
from torchapprox.ops.runtime.snapshot import Unsupported, needs_gradient
from torchapprox.ops.transformer.batch import Packing, check_input
from torchapprox.ops.transformer.chain import Chain


def cache_name(block: nn.Module) -> str | None:
    return next((name for name in CACHE_NAMES if name in parameter_names(type(block))), None)


def run_block(plan: Plan, block: nn.Module, arguments: dict[str, Any]) -> Any:
    """What the block's `forward` returns for these named arguments. Raises `Unsupported` as `run_blocks`."""
    if plan.table.is_torch:
        return run_torch_layer(plan, block, arguments)
    given, names = dict(arguments), parameter_names(type(block))
    hidden = given.pop("hidden_states", None)
    check_input(hidden, 3)
    packing = Packing(*hidden.shape[:2])
    if plan.table.mixer:
        return _run_hybrid(plan, plan.table.mixer, block, hidden, packing, given)
    paging.gather_step(given)

    def take(name: str | None) -> Any:
        return given.pop(name, None) if name in names else None

    own: Any = plan.attention
    mask, angles, cache = take("attention_mask"), take("position_embeddings"), take(cache_name(block))
    bias, is_causal, encoded = take("position_bias"), given.pop("is_causal", None), None
    states, cross_mask = take("encoder_hidden_states"), take("encoder_attention_mask")
    cross_bias = take("encoder_decoder_position_bias")
    require_unread(given, plan.read_arguments)
    if states is not None:
        if plan.cross_attention is None or is_causal is not None:
            raise Unsupported("it was given encoder_hidden_states")
        check_input(states, 3)
        batch = masks.masked_batch(
            plan.cross_attention, packing, caches.Slot(states.shape[1]), cross_mask, cross_bias
        )
        encoded = Encoded(states, batch, cache)
    own_cache = caches.self_attention_part(cache, encoded is not None) if plan.cross_attention else cache
    (slot,) = caches.slots(own_cache, [own], hidden)
    if bias is None:
        bias = masks.own_bias(own, packing.columns, own_cache)
    batch = masks.masked_batch(own, packing, slot, mask, bias, angles, is_causal)
    output = run_blocks([plan], hidden, [batch], [slot], encoded)
    if plan.table.returns is None:
        return output
    return output, *map({**arguments, "position_bias": bias}.get, plan.table.returns)


def _run_hybrid(
    plan: Plan, mixer: Mixer, block: nn.Module, hidden: Tensor, packing: Packing, given: dict[str, Any]
) -> Tensor:
    """The mixer gets the call's other arguments. It changes the cache, so nothing may step aside after it."""
    check_blocks([plan], hidden)
    if torch.is_grad_enabled():
        raise needs_gradient()
    defaults = dict.fromkeys(parameter_names(type(block))[1:])
    require_unread({name: given[name] for name in given.keys() - defaults.keys()}, plan.read_arguments)
    passed = {name: value for name, value in (defaults | given).items() if name not in mixer.skipped}
    mixed = getattr(block, mixer.module)(hidden_states=getattr(block, mixer.norm)(hidden), **passed)
    summed = hidden + (mixed[0] if mixer.returns_weights else mixed)
    if (type(summed), summed.shape, summed.dtype) != (Tensor, hidden.shape, hidden.dtype):
        raise RuntimeError(f"{mixer.module} must return a tensor of its input's shape and dtype")
    chain = Chain(summed, packing)
    chain.feed_forward(plan.feed_forward)
    return chain.finish()
