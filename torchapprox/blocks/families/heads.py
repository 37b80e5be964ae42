"""How much of a base model's output each kind of head reads."""

from typing import Any

from torch import Tensor

from torchapprox.blocks.families.tables import Head, Read


def _last_logits(head: Any, given: dict[str, Any]) -> Read | None:
    kept = given.get("logits_to_keep")
    wants_all = "labels" in given or given.get("output_router_logits")
    return Read(last=kept) if type(kept) is int and kept > 0 and not wants_all else None


def _last_before_padding(head: Any, given: dict[str, Any]) -> Read | None:
    """The head finds its token by the ids, and not by the mask."""
    ids, mask, pad = (
        given.get("input_ids"),
        given.get("attention_mask"),
        head.config.get_text_config().pad_token_id,
    )
    if not (type(ids) is type(mask) is Tensor and ids.shape == mask.shape and ids.dim() == 2) or pad is None:
        return None
    real = ids != pad
    return Read() if real.any(1).all() and mask[real].all() else None


def language_model(base: str = "model") -> Head:
    return Head(base, _last_logits)


def last_token_classifier(base: str = "model") -> Head:
    return Head(base, _last_before_padding, through=("score",))


def first_token_classifier(base: str, *through: str) -> Head:
    return Head(base, lambda head, given: Read(first=1), through)
