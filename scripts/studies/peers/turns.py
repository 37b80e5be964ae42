"""Keep one runtime's turn from slowing the next. Worker processes import this, so it uses no torch."""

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
    """The seconds of one call. A short one is repeated for a median, since the first finds cold caches."""
    samples = [timed()]
    while sum(samples) < _SHORTEST_TURN and len(samples) < _MOST_CALLS:
        samples.append(timed())
    return statistics.median(samples)
