"""Keeping one runtime's turn from spoiling the next. A worker process uses this too, so it needs no torch."""

import statistics
import time
import warnings
from collections.abc import Callable

_GLANCE = 0.02  # seconds; longer than a tick of the clock that counts processor time
_IDLE_SHARE = 0.1
_LONGEST_WAIT = 2.0
_SHORTEST_TURN = 0.25
_MOST_CALLS = 50


def settle() -> None:
    """Wait until this process's threads sleep. A thread pool spins for a while after its last task."""
    for _ in range(round(_LONGEST_WAIT / _GLANCE)):
        before = time.process_time()
        time.sleep(_GLANCE)
        if time.process_time() - before < _IDLE_SHARE * _GLANCE:
            return
    warnings.warn(
        "idle threads keep spinning, which slows the other contenders: unset OMP_WAIT_POLICY", stacklevel=1
    )


def typical_seconds(timed: Callable[[], float]) -> float:
    """One turn. A short call is repeated for its median, since the first finds cold caches and threads."""
    samples = [timed()]
    while sum(samples) < _SHORTEST_TURN and len(samples) < _MOST_CALLS:
        samples.append(timed())
    return statistics.median(samples)
