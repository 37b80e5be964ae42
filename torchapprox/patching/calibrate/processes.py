"""Share calibration batches among the processes of `accelerate launch` or `torchrun`."""

import hashlib
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import gather_object

from torchapprox.compat.torch_internals import leaves


class Processes:
    """The processes of a distributed launch. Otherwise there is one, and accelerate is not started."""

    def __init__(self, device: torch.device) -> None:
        self.count, self.index = 1, 0
        if int(os.environ.get("WORLD_SIZE", "1")) > 1:
            state = PartialState(cpu=device.type == "cpu")
            self.count, self.index = state.num_processes, state.process_index

    def gather(self, value: Any) -> list[Any]:
        """Every process's `value`, in the order of the processes."""
        return [value] if self.count == 1 else gather_object([value])

    def share(self, batches: Iterable[Any]) -> Iterator[tuple[int, Any]]:
        """This process's batches, each with its index in the whole stream.

        Processes that begin with the same batch hold the same stream, and take turns. Otherwise each
        already holds its own share, as from a loader that accelerate prepared.
        """
        if self.count == 1:
            return enumerate(batches)
        fingerprint = None
        try:
            stream = iter(batches)
            first = list(itertools.islice(stream, 1))
            fingerprint = _fingerprint(first)
        finally:  # the other processes wait for this call even if this one fails
            same_stream = len(set(self.gather(fingerprint))) == 1
        stream = itertools.chain(first, stream)
        if same_stream:
            return itertools.islice(enumerate(stream), self.index, None, self.count)
        return zip(itertools.count(self.index, self.count), stream)


def _fingerprint(batches: list[Any]) -> str:
    digest = hashlib.sha256()
    for leaf in leaves(batches):
        if isinstance(leaf, torch.Tensor):
            digest.update(leaf.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()
