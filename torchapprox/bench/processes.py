"""Sharing a benchmark among the processes of `torchrun` or `accelerate launch`, if there are several."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

import torch.distributed as distributed
from accelerate import PartialState
from accelerate.utils import gather_object

Item = TypeVar("Item")

_LONGEST_WAIT = timedelta(days=1)  # the others wait for as long as the first process takes its timings


def group() -> PartialState:
    return PartialState(cpu=True, timeout=_LONGEST_WAIT)


@contextmanager
def joined() -> Iterator[PartialState]:
    """Join the launcher's process group for the length of a command."""
    already_joined = distributed.is_available() and distributed.is_initialized()
    state = group()
    try:
        yield state
    finally:
        if state.use_distributed and not already_joined:
            state.destroy_process_group()


def own_share(items: Sequence[Item]) -> Sequence[Item]:
    return items[group().process_index :: group().num_processes]


def gathered(items: list[Item]) -> list[Item]:
    """Every process's items, on every process."""
    return gather_object(items) if group().use_distributed else items
