"""A job is several ways to get one answer. They take turns, and each becomes a row of the results."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import torchapprox as ta
from studies.peers.turns import settle, typical_seconds
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import Timing, take_turns

Record = dict[str, Any]
Errors = dict[str, float]  # by the names in `_ERROR_TEXTS`

_COUNTS = ("native_pass", "block_by_block", "on_modules")
_REASONS = {"reasons": "calls of blocks ran on the modules", "pass_reasons": "calls were not one pass"}
_ERROR_TEXTS: dict[str, Callable[[float], str]] = {
    "same_text": lambda same: "the plain call's text" if same else "NOT the plain call's text",
    "kl": "KL {:.2g}".format,
    "kl_merged": "{:.2g} if merged".format,
    "tokens_as_dense": "first {:.0f} tokens as float32's".format,
    "relative_error": "{:.2%}".format,
    "top_class": "float32's top class on {:.1%}".format,
    "words_on_time": "{:.0%} of words within 40 ms".format,
    "words_alike": "{:.0%} heard alike".format,
    "words": "{:.0f} words".format,  # far too many show that a runtime looped, and lost time by it
}


class Timed(NamedTuple):
    """What a way returns if it times itself, in another process."""

    answer: Any
    seconds: float


@dataclass(frozen=True)
class Way:
    name: str
    call: Callable[[], Any]
    calls: Callable[[], Record] | None = None  # gives `report.calls` so far, if the model is patched


@dataclass(frozen=True)
class Job:
    description: str
    baseline: Way  # the easy call, which the others are to match
    ours: list[Way]
    dense: Way
    peer: Way | None
    errors: Callable[[Mapping[str, Any]], Mapping[str, Errors]]  # from the answers, both by the ways' names
    warmup: int = 1  # rounds that do not count


def calls_of(model: Any) -> Callable[[], Record]:
    return lambda: asdict(ta.report(model).calls)


def timed(call: Callable[[], Any]) -> Timed:
    start = perf_counter()
    answer = call()
    return answer if isinstance(answer, Timed) else Timed(answer, perf_counter() - start)


def run(job: Job, rounds: int) -> list[Record]:
    everyone = (job.baseline, *job.ours, job.dense, job.peer)
    ways = {way.name: way for way in everyone if way}
    answers: dict[str, Any] = {}
    tallies: dict[str, Counter[tuple[str, str]]] = {name: Counter() for name in ways}

    def once(way: Way) -> float:
        answers[way.name], seconds = timed(way.call)
        return seconds

    def turn(way: Way) -> float:
        before = _tally(way)  # ways share models, so each is given the counts of its own turns
        seconds = typical_seconds(partial(once, way))
        tallies[way.name] += _tally(way) - before
        return seconds

    turns = {name: partial(turn, way) for name, way in ways.items()}
    timings = take_turns(turns, rounds, warmup=job.warmup, after_call=settle)
    errors = job.errors(answers)

    def ratio(name: str, other: Way | None) -> float | None:
        return timings[name].median / timings[other.name].median if other else None

    return [
        {
            "way": name,
            **timing.as_data(),
            "samples": timing.samples,
            "time_over_baseline": ratio(name, job.baseline),
            "time_over_dense": ratio(name, job.dense),
            "time_over_peer": ratio(name, job.peer),
            "errors": errors.get(name, {}),
            "calls": _calls(tallies[name]) if ways[name].calls else None,
        }
        for name, timing in timings.items()
    ]


def _tally(way: Way) -> Counter[tuple[str, str]]:
    if way.calls is None:
        return Counter()
    calls = way.calls()
    reasons = {(kind, reason): count for kind in _REASONS for reason, count in calls[kind].items()}
    return Counter({(kind, ""): calls[kind] for kind in _COUNTS} | reasons)


def _calls(tally: Counter[tuple[str, str]]) -> Record:
    counts = {kind: tally[kind, ""] for kind in _COUNTS}
    total = sum(counts.values())
    reasons = {kind: {why: count for (of, why), count in tally.items() if of == kind} for kind in _REASONS}
    return {**counts, **reasons, "native_share": 1 - counts["on_modules"] / total if total else 0.0}


def table(records: list[Record]) -> str:
    header = ["Job", "Way", "ms", "Time over the first's", "Speed over float32", "Speed over the peer"]
    rows = [
        [
            each["job"],
            each["way"],
            Timing(each["samples"]),
            f"{each['time_over_baseline']:.2f}×",
            f"{1 / each['time_over_dense']:.2f}×",
            each["time_over_peer"] and f"{1 / each['time_over_peer']:.2f}×",
            ", ".join(_ERROR_TEXTS[name](value) for name, value in each["errors"].items()) or None,
            each["calls"] and f"{each['calls']['native_share']:.1%}",
        ]
        for each in records
    ]
    return markdown([*header, "Error", "Native calls"], rows)


def slow_calls(records: list[Record]) -> list[str]:
    """A line for each reason that kept calls from the native pass."""
    return [
        f"{each['job']}, {each['way']}: {count:,} {what}, as {reason}"
        for each in records
        if each["calls"]
        for kind, what in _REASONS.items()
        for reason, count in each["calls"][kind].items()
    ]
