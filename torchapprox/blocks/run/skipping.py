"""Decides which tokens a pass computes.

Masked positions are not always padding: ColBERT reads its masked tokens, and some programs average over every
position. So they are skipped only where the caller is known not to read them, or has asked for it.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchapprox.blocks.families.tables import Read
from torchapprox.blocks.plan.plan import Plan
from torchapprox.blocks.run import callers, masks
from torchapprox.ops.transformer.batch import Packing

SKIPS_PADDING = "_torchapprox_skip_padding"  # on a base model, or on one of torch's layers


class Work(NamedTuple):
    packing: Packing
    length: int  # of the sequences, with their earlier tokens
    in_numbers: bool  # otherwise transformers makes the masks
    padding: masks.Padding | None = None
    kept: tuple[int, int] | None = None  # as for `run_blocks`


def work_for(
    model: Any,
    plans: list[Plan],
    hidden: Tensor,
    mask: Any,
    past: int,
    causal: bool,
    is_flat: bool,
    read: Read | None,
    shows_cache: bool,
) -> Work:
    """`is_flat` is False if something other than the mask keeps causality and padding from being numbers."""
    sequences, columns, _ = hidden.shape
    whole, length = Packing(sequences, columns), past + columns
    count = min(read.first or read.last, columns) if read else 0
    kept = None if not (read and count) else (0, count) if read.first else (columns - count, columns)
    narrowed = kept if count < columns else None
    attentions: list[Any] = [plan.attention for plan in plans]
    # Where transformers makes no mask, it is the attention modules that say whether they are causal.
    agree = all(each.is_eager or each.is_causal == causal for each in attentions)
    if not (is_flat and agree and masks.is_flat(mask, sequences, length)):
        return Work(whole, length, False, None, narrowed)
    padding = masks.padding_of(mask)
    if padding is None or (own := padding.unmasked[:, past:]).all():
        return Work(whole, length, True, padding, narrowed)

    spans = [(max(first - past, 0), max(end - past, 0)) for first, end in padding.spans]
    reads_masked = bool(kept and not own[:, kept[0] : kept[1]].all())
    # What a sequence with no token at all gives, to cross-attention or to a mean, depends on its padding.
    is_unread = read and not (reads_masked or (shows_cache and read.cache)) and own.any(1).all()
    if is_unread or (SKIPS_PADDING in vars(model) and own.any() and not callers.on_trial.get()):
        return Work(
            Packing(sequences, columns, spans), length, True, padding, None if reads_masked else narrowed
        )
    return Work(whole, length, not any(each.hides_softly for each in attentions), padding, narrowed)


def with_zeros_at_padding(output: Any, mask: Any, read: Read | None) -> Any:
    """What `skip_padding` promises of a base model's output, whichever way the call has run.

    After a pass that was given `read`, the output may have only the tokens that are read.
    """
    if not (isinstance(mask, Tensor) and mask.dim() == 2 and mask.shape[0] == len(output[0])):
        return output

    def zeroed(hidden: Tensor) -> Tensor:
        tokens = hidden.shape[1]
        if tokens > mask.shape[1]:
            return hidden
        return hidden.masked_fill(
            (mask[:, :tokens] if read and read.first else mask[:, -tokens:])[..., None] == 0, 0
        )

    if isinstance(output, tuple):
        return zeroed(output[0]), *output[1:]
    output["last_hidden_state"] = zeroed(output[0])
    if output.get("hidden_states"):
        output["hidden_states"] = tuple(
            each if each is None else zeroed(each) for each in output["hidden_states"]
        )
    return output
