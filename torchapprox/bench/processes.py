"""Sharing a benchmark among the processes of `torchrun` or `accelerate launch`, if there are several."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from accelerate import PartialState

from torchapprox.patching.calibrate.processes import Processes

_LONGEST_WAIT = timedelta(days=1)  # the others wait for as long as the first process takes its timings


def group() -> Processes:
    return Processes(torch.device("cpu"))


@contextmanager
def joined() -> Iterator[Processes]:
    """Join the launcher's process group for the length of a command."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or torch.distributed.is_initialized():
        yield group()
        return
    state = PartialState(cpu=True, timeout=_LONGEST_WAIT)
    try:
        yield group()
    finally:
        state.destroy_process_group()
