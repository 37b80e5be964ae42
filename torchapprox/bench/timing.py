"""Wall-clock timing that stays fair on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Timing:
    """The seconds that each timed call took."""

    samples: tuple[float, ...]

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    @property
    def low(self) -> float:
        return min(self.samples)

    @property
    def high(self) -> float:
        return max(self.samples)

    def __str__(self) -> str:
        """Milliseconds, as "median (low-high)"."""
        digits = 0 if self.median >= 0.1 else 1 if self.median >= 0.01 else 2
        median, low, high = (f"{1e3 * value:,.{digits}f}" for value in (self.median, self.low, self.high))
        return f"{median} ({low}-{high})"


def interleaved(
    contenders: Mapping[str, Callable[[], object]],
    rounds: int,
    *,
    warmup: int = 1,
    after_call: Callable[[], object] = lambda: None,
) -> dict[str, Timing]:
    """Time each contender once a round, after `warmup` rounds that do not count.

    Taking turns spreads a change in the machine's speed over all of them, and each round starts one
    contender later than the last. `after_call` runs outside the clock, for a progress bar.
    """
    if rounds < 1:
        raise ValueError(f"rounds must be at least 1, got {rounds}")
    names = list(contenders)
    samples: dict[str, list[float]] = {name: [] for name in names}
    for turn in range(warmup + rounds):
        for place in range(len(names)):
            name = names[(turn + place) % len(names)]
            start = time.perf_counter()
            contenders[name]()
            samples[name].append(time.perf_counter() - start)
            after_call()
    return {name: Timing(tuple(seconds[warmup:])) for name, seconds in samples.items()}


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Run a block on `count` of torch's threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
