"""A call's arguments by name, and which of them could change its result.

transformers hands any keyword argument on, down to the attention function. Most are never read there, such
as the tokenizer that `generate` passes, and those are no reason to step aside.
"""

import inspect
from collections.abc import Collection, Iterable
from typing import Any

from torchapprox.blocks.subclasses import once_per_class, stock_class
from torchapprox.ops.runtime.snapshot import Unsupported

CACHE_NAMES = ("cache", "past_key_values", "layer_past")
# What an attention function reads, beside the queries, keys, values and mask.
ATTENTION_OPTIONS = frozenset(
    (
        "dropout",
        "scaling",
        "is_causal",
        "position_bias",
        "softcap",
        "s_aux",
        "output_attentions",
        *CACHE_NAMES,
    )
)
# In some signatures, but with no effect on a block once the mask and the rotary angles are made.
_SPENT = frozenset(("position_ids", "cache_position", "use_cache", "output_hidden_states", "return_dict"))


@once_per_class
def _parameters(kind: type) -> list[inspect.Parameter]:
    return list(inspect.signature(stock_class(kind).forward).parameters.values())[1:]


@once_per_class
def parameter_names(kind: type) -> tuple[str, ...]:
    """Those of the stock class's `forward` that may be given by position, in order."""
    return tuple(each.name for each in _parameters(kind) if each.kind is each.POSITIONAL_OR_KEYWORD)


@once_per_class
def _takes_any(kind: type) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in _parameters(kind))


def names_read_by(kinds: Iterable[type]) -> frozenset[str]:
    """The arguments that modules of these classes, or their attention function, may act on."""
    named = {
        each.name
        for kind in kinds
        for each in _parameters(kind)
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }
    return frozenset((named | ATTENTION_OPTIONS) - _SPENT)


def named_arguments(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """A call's arguments by name, without those that are None. Raises `Unsupported` for a malformed call."""
    names = parameter_names(kind)
    given = dict(zip(names, args, strict=False), **kwargs) if args else kwargs
    if len(given) != len(args) + len(kwargs) or not (_takes_any(kind) or given.keys() <= set(names)):
        raise Unsupported("the arguments do not fit")
    return {name: value for name, value in given.items() if value is not None}


def first_read(arguments: dict[str, Any], read: Collection[str]) -> str | None:
    """The first argument that is set, and is among those that are read."""
    for name, value in arguments.items():
        if name in read and value is not None and (value is not False or name == "is_causal"):
            return name
    return None


def require_unread(arguments: dict[str, Any], read: Collection[str]) -> None:
    if name := first_read(arguments, read):
        remedy = "leave it out unless you read the weights" if name == "output_attentions" else None
        raise Unsupported(f"it was given {name}", remedy)
