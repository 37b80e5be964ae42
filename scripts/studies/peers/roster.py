"""Choosing the contenders of a contest, and building those that can run."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torchapprox.text.errors import one_line

Built = TypeVar("Built")
Ready = TypeVar("Ready")


@dataclass(frozen=True)
class Contender(Generic[Built]):
    """One runtime in one setting: its name in the tables, and how to build it from the model."""

    label: str
    build: Callable[[Any], Built]


def choose(roster: Mapping[str, Contender[Built]], keys: Sequence[str] | None) -> list[Contender[Built]]:
    """The contenders that `keys` name, or all. `peer` names every `peer:setting`."""
    names = {key: {key, key.partition(":")[0]} for key in roster}
    if unknown := [key for key in keys or () if not any(key in known for known in names.values())]:
        raise ValueError(f"--only {unknown[0]} is not in this contest: choose from {', '.join(roster)}")
    return [contender for key, contender in roster.items() if not keys or names[key] & set(keys)]


def build_all(
    contenders: Sequence[Contender[Built]], source: object, try_out: Callable[[Built], Ready]
) -> tuple[dict[str, Ready], dict[str, str]]:
    """Build each contender and pass it to `try_out`.

    Returns two mappings by label: what `try_out` gave, and why each of the others cannot run.
    """
    ready, failures = {}, {}
    for contender in contenders:
        announce(f"preparing {contender.label}")
        try:
            ready[contender.label] = try_out(contender.build(source))
        except ImportError as error:
            failures[contender.label] = f"not installed ({one_line(error)})"
        except Exception as error:  # a peer's failure is a result, and the others still run
            failures[contender.label] = f"not run: {one_line(error)[:300]}"
    return ready, failures


def announce(step: str) -> None:
    print(f"{time.strftime('%X')} {step}", file=sys.stderr, flush=True)
