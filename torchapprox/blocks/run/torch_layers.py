"""One call of `nn.TransformerEncoderLayer` or `nn.TransformerDecoderLayer`, with torch's own arguments."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchapprox.blocks.plan.plan import AttentionPlan, Plan
from torchapprox.blocks.run import caches, callers, masks
from torchapprox.blocks.run.running import Encoded, run_blocks
from torchapprox.blocks.run.skipping import SKIPS_PADDING
from torchapprox.nn.attention import joined_mask
from torchapprox.ops.runtime.snapshot import Unsupported, needs_gradient
from torchapprox.ops.runtime.values import is_plain
from torchapprox.ops.transformer.batch import Batch, Packing, Sight, check_input


class Names(NamedTuple):
    """The arguments that belong to one attention sublayer."""

    states: str
    mask: str
    padding: str
    is_causal: str


MEMORY = Names("memory", "memory_mask", "memory_key_padding_mask", "memory_is_causal")


def own_names(block: Any) -> Names:
    if isinstance(block, torch.nn.TransformerDecoderLayer):
        return Names("tgt", "tgt_mask", "tgt_key_padding_mask", "tgt_is_causal")
    return Names("src", "src_mask", "src_key_padding_mask", "is_causal")


def run_torch_layer(plan: Plan, block: Any, arguments: dict[str, Any]) -> Tensor:
    """What the layer's `forward` returns. Raises `Unsupported` as `run_blocks`, and for a faulty call."""
    own: Any = plan.attention
    names = own_names(block)
    given = arguments.get(names.states)
    if isinstance(given, Tensor) and given.is_nested:
        return _run_nested(plan, given, arguments)
    hidden = _sequences_first(given, own)
    packing, slot = Packing(*hidden.shape[:2]), caches.Slot(hidden.shape[1])
    mask, causal = _mask(own, hidden, slot.keys, names, arguments)
    padding = None
    if SKIPS_PADDING in vars(block) and names.padding in arguments and not callers.on_trial.get():
        padding = _skipped(arguments[names.padding].reshape(hidden.shape[:2]))
        packing = packing._replace(spans=padding.spans if padding else None)
    batch = masks.numbered_batch(packing, slot, padding, causal, bias=mask)
    encoded = (
        _encoded(plan.cross_attention, own, hidden, packing, arguments) if plan.cross_attention else None
    )
    output = run_blocks([plan], hidden, [batch], [slot], encoded)
    if arguments[names.states].dim() == 2:
        return output[0]
    return output if own.module.batch_first else output.transpose(0, 1).contiguous()


def with_zeros_at_padding(block: Any, output: Tensor, arguments: dict[str, Any]) -> Tensor:
    """What `skip_padding` promises of a layer's output, whichever way the call has run."""
    if (padding := arguments.get(own_names(block).padding)) is None:
        return output
    hidden = _is_hidden(padding)
    return output.masked_fill((hidden if block.self_attn.batch_first else hidden.t())[..., None], 0)


def _is_hidden(mask: Tensor) -> Tensor:
    return mask.isneginf() if mask.is_floating_point() else mask


def _skipped(mask: Tensor) -> masks.Padding | None:
    """The padding at each end. Holes are computed, and the additive mask hides them."""
    padding = masks.padding_of(~_is_hidden(mask))
    return padding._replace(has_holes=False) if padding and padding.unmasked.any() else None


def _sequences_first(states: Any, attention: AttentionPlan) -> Tensor:
    if is_plain(states) and states.dim() == 2:
        states = states[None]
    elif is_plain(states) and states.dim() == 3 and not attention.module.batch_first:
        states = states.transpose(0, 1)
    check_input(states, 3)
    return states


def _mask(
    attention: AttentionPlan, hidden: Tensor, keys: int, names: Names, arguments: dict[str, Any]
) -> tuple[Tensor | None, bool]:
    """What to add to the scores, and whether causality takes the place of that."""
    mask, padding, hint = (arguments.get(name) for name in names[1:])
    if not all(each is None or is_plain(each) for each in (mask, padding)) or (hint and mask is None):
        raise Unsupported("a mask is missing, or is not a plain tensor")
    if hint and padding is None and names is not MEMORY:
        return None, True
    if padding is not None and arguments[names.states].dim() == 2:
        padding = padding[None]
    shape = len(hidden), attention.sublayer.heads, hidden.shape[1], keys
    try:
        return joined_mask(mask, padding, shape, hidden.dtype), False
    except (AssertionError, RuntimeError) as error:
        raise Unsupported("a mask does not fit the input") from error


def _encoded(
    cross: AttentionPlan, own: AttentionPlan, hidden: Tensor, packing: Packing, arguments: dict[str, Any]
) -> Encoded:
    states = _sequences_first(arguments.get(MEMORY.states), cross)
    is_alike = arguments[MEMORY.states].dim() == arguments["tgt"].dim()
    if not is_alike or own.module.batch_first != cross.module.batch_first:
        raise Unsupported("the memory has another layout than the input")
    mask, _ = _mask(cross, hidden, states.shape[1], MEMORY, arguments)
    return Encoded(states, masks.numbered_batch(packing, caches.Slot(states.shape[1]), None, bias=mask), None)


def _run_nested(plan: Plan, given: Tensor, arguments: dict[str, Any]) -> Tensor:
    """torch's encoder packs a padded batch so, and puts zeros at the padding afterwards."""
    others = (value for name, value in arguments.items() if name != "src")
    if given.layout is not torch.strided or given.dim() != 3 or any(each is not False for each in others):
        raise Unsupported("it was given a mask with a nested tensor, or one of another kind")
    if given.requires_grad and torch.is_grad_enabled():
        raise needs_gradient()
    shapes = [each.shape for each in given.unbind()]
    if {width for _, width in shapes} != {plan.width} or not given.numel():
        raise Unsupported("the input is empty, or has another width")
    hidden, spans = given.to_padded_tensor(0.0), [(0, length) for length, _ in shapes]
    check_input(hidden, 3)
    packing, slot = Packing(len(spans), hidden.shape[1], spans), caches.Slot(hidden.shape[1])
    output = run_blocks([plan], hidden, [Batch(packing, Sight(slot.keys, unmasked=spans))], [slot])
    return torch.nested.as_nested_tensor([rows[:end] for rows, (_, end) in zip(output, spans, strict=True)])
