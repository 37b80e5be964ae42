"""Turns masks into batches for the kernel.

Causality, windows and padding go as numbers where they can, so that nothing grows with the square of the
length. Any other mask is a tensor that transformers has made.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchapprox.blocks.modules.attention import with_own_mask
from torchapprox.blocks.plan.plan import AttentionPlan
from torchapprox.blocks.run import caches
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.runtime.values import TYPES, is_plain
from torchapprox.ops.transformer.batch import ANY_DISTANCE, Batch, Packing, Sight, check_input, check_mask


class Padding(NamedTuple):
    """What a (sequences, length) mask hides."""

    unmasked: np.ndarray
    spans: list[tuple[int, int]]  # from each sequence's first unmasked position to the end of its last
    has_holes: bool


def is_flat(mask: Any, sequences: int, length: int) -> bool:
    """Whether this is None, or a mask that only says which tokens are padding."""
    return mask is None or (is_plain(mask) and mask.shape == (sequences, length))


def padding_of(mask: Tensor | None) -> Padding | None:
    """For a flat mask. None if it hides nothing."""
    if mask is None or (unmasked := mask.bool().numpy()).all():
        return None
    counts, firsts = unmasked.sum(1), unmasked.argmax(1)
    ends = np.where(counts, unmasked.shape[1] - unmasked[:, ::-1].argmax(1), 0)
    spans = list(zip(firsts.tolist(), ends.tolist(), strict=True))
    return Padding(unmasked, spans, bool((ends - firsts != counts).any()))


def numbered_batch(
    packing: Packing,
    slot: caches.Slot,
    padding: Padding | None,
    causal: bool = False,
    window: int | None = None,
    bias: Tensor | None = None,
    angles: Any = None,
) -> Batch:
    """A causal window counts the token itself. Any other is how far a token sees to each side."""
    behind = ANY_DISTANCE if window is None else min(window - causal, ANY_DISTANCE)
    position, spans = slot.keys - packing.columns, padding.spans if padding else None
    sight = Sight(slot.keys, position, behind, 0 if causal else behind, slot.dropped, spans)
    mask = None
    if padding and padding.has_holes:
        mask = torch.from_numpy(padding.unmasked[:, None, None, slot.dropped :].copy())
    return Batch(packing, sight, _with_bias(mask, bias, packing, slot.keys), angles)


def masked_batch(
    plan: AttentionPlan,
    packing: Packing,
    slot: caches.Slot,
    mask: Any,
    bias: Any = None,
    angles: Any = None,
    is_causal: bool | None = None,
) -> Batch:
    """For the arguments that an attention function would get."""
    if slot.requests is not None:
        if mask is not None or bias is not None or plan.own_mask is not None:
            raise Unsupported("it has a mask or a bias of its own, beside a paged cache")
        return Batch(packing, slot.requests, None, angles)
    if mask is not None:
        check_mask(mask, packing, slot.keys)
        if plan.is_eager and mask.dtype is torch.bool:
            raise Unsupported("eager attention was given a boolean mask")
        if plan.hides_softly and bias is None and mask.dtype is torch.bool:
            bias = torch.zeros(1, 1, 1, slot.keys, dtype=torch.float32, device="cpu")
    causal = plan.is_causal if is_causal is None else is_causal
    causal = causal and packing.columns > 1 and mask is None and not plan.is_eager
    sight = Sight(slot.keys, ahead=0 if causal else ANY_DISTANCE, dropped=slot.dropped)
    return Batch(packing, sight, _with_bias(mask, bias, packing, slot.keys), angles)


def _with_bias(mask: Tensor | None, bias: Any, packing: Packing, keys: int) -> Tensor | None:
    if bias is None:
        return mask
    check_mask(bias, packing, keys, TYPES)
    if mask is None:
        return bias
    if 1 not in (mask.shape[1], bias.shape[1]) and mask.shape[1] != bias.shape[1]:
        raise Unsupported("the mask does not fit the position bias")
    if mask.is_floating_point():
        return bias.float() + mask
    return torch.where(mask, bias, torch.finfo(bias.dtype).min)


def own_bias(plan: AttentionPlan, tokens: int, cache: Any) -> Tensor | None:
    """The position bias that an attention sublayer makes for itself, if it has a way to."""
    if plan.table.own_bias is None:
        return None
    if cache is None:
        return plan.table.own_bias(plan.module, tokens, tokens, 0)
    keys = int(cache.get_mask_sizes(tokens, plan.cache_index)[0])
    return plan.table.own_bias(plan.module, tokens, keys, int(cache.get_seq_length(plan.cache_index)))


def check_own_mask(own: Tensor, batch: Batch) -> None:
    check_input(own, 4, (torch.bool,))
    if own.shape[:2] != (1, 1) or min(own.shape[2:]) < batch.keys or batch.keys < batch.packing.columns:
        raise Unsupported("the block's own mask does not fit")


def under_own_mask(own: Tensor, batch: Batch) -> Batch:
    mask = with_own_mask(own, batch.mask, batch.packing.columns, batch.keys)
    return Batch(batch.packing, batch.sight, mask, batch.angles)
