"""Wall-clock timing that stays fair on a machine whose speed drifts."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from tqdm import tqdm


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

    def rates(self, count: int) -> tuple[float, float, float]:
        """The median, lowest and highest rate a second, if each call did `count` things."""
        return count / self.median, count / self.high, count / self.low

    def rates_text(self, count: int) -> str:
        return "{:,.1f} ({:,.1f}-{:,.1f})".format(*self.rates(count))

    def as_data(self) -> dict[str, float]:
        return {"seconds": self.median, "seconds_low": self.low, "seconds_high": self.high}

    def __str__(self) -> str:
        """Milliseconds, as "median (low-high)"."""
        digits = 0 if self.median >= 0.1 else 1 if self.median >= 0.01 else 2
        median, low, high = (f"{1e3 * value:,.{digits}f}" for value in (self.median, self.low, self.high))
        return f"{median} ({low}-{high})"


def seconds_of(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def take_turns(
    contenders: Mapping[str, Callable[[], float]],
    rounds: int,
    *,
    warmup: int = 1,
    after_call: Callable[[], object] = lambda: None,
    budget: float = math.inf,
) -> dict[str, Timing]:
    """Call each contender once a round, after `warmup` rounds that do not count.

    Each contender times itself, and returns its seconds. Taking turns spreads a change in the machine's speed
    over all of them, and each round starts one contender later than the last. `after_call` runs untimed after
    every call. From the third round on, a round is skipped if it would take the timed seconds past `budget`.
    """
    if rounds < 1:
        raise ValueError(f"rounds must be at least 1, got {rounds}")
    names = list(contenders)
    samples: dict[str, list[float]] = {name: [] for name in names}
    for turn in range(warmup + rounds):
        done, spent = turn - warmup, sum(sum(seconds[warmup:]) for seconds in samples.values())
        if done >= 2 and spent + spent / done > budget:
            break
        for place in range(len(names)):
            name = names[(turn + place) % len(names)]
            samples[name].append(contenders[name]())
            after_call()
    return {name: Timing(tuple(seconds[warmup:])) for name, seconds in samples.items()}


def interleaved(
    contenders: Mapping[str, Callable[[], object]],
    rounds: int,
    *,
    warmup: int = 1,
    after_call: Callable[[], object] = lambda: None,
) -> dict[str, Timing]:
    """`take_turns` for contenders that do not time themselves: each whole call is timed."""
    clocked = {name: partial(seconds_of, call) for name, call in contenders.items()}
    return take_turns(clocked, rounds, warmup=warmup, after_call=after_call)


def time_with_progress(
    contenders: Mapping[str, Callable[[], object]],
    threads: int,
    rounds: int,
    *,
    warmup: int = 1,
    progress: bool = True,
) -> dict[str, Timing]:
    with using_threads(threads), progress_bar(threads, (warmup + rounds) * len(contenders), progress) as bar:
        return interleaved(contenders, rounds, warmup=warmup, after_call=bar.update)


def progress_bar(threads: int, calls: int, shown: bool = True) -> tqdm:
    label = f"timing on {threads} thread{'s' * (threads > 1)}"
    return tqdm(desc=label, total=calls, disable=not shown, leave=False)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Run a block on `count` of torch's threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
