"""What a base model's caller has said about the call: how much of the output it reads, and whether it is a
step of `generate`. Heads and the wrappers in `integrations` say it; with no word, everything is read.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from torchapprox.blocks.families.tables import Read

_Value = TypeVar("_Value")


class Generation(NamedTuple):
    """A `generate` that is running."""

    is_native: bool  # whether its model has a native pass
    # The plans of each base model that was checked, or None if something may edit the model between steps.
    # Checking for every token would take a tenth of a small model's step.
    plans: dict[Any, Any] | None
    makes_cache: bool  # otherwise its caller gave it one
    hides_cache: bool  # whether nothing but the model sees the cache


generation: ContextVar[Generation | None] = ContextVar("torchapprox_generation", default=None)
# A base model, and what is read of its next outputs.
reader: ContextVar[tuple[Any, Read] | None] = ContextVar("torchapprox_reader", default=None)
# Whether `output_attentions` is on only so that words can be timed, which takes cross-attention's weights.
aligning = ContextVar("torchapprox_aligning", default=False)
# A trial compares with the stock code, so it has no use for `skip_padding` and `cache_bits`.
on_trial = ContextVar("torchapprox_on_trial", default=False)


@contextlib.contextmanager
def saying(variable: ContextVar[_Value], value: _Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def trying() -> Iterator[None]:
    """For a trial, which may start inside any call."""
    with saying(generation, None), saying(reader, None), saying(aligning, False), saying(on_trial, True):
        yield


def read_of(model: Any) -> Read | None:
    said = reader.get()
    return said[1] if said and said[0] is model else None
