"""Progress bars for the steps of a patch."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

# True shows every step, and False none. None shows the steps that last, and only on a terminal.
Progress = bool | None

_PATIENCE = 2  # seconds


def progress_bar(
    items: Iterable[Any] | None, title: str, unit: str, progress: Progress, total: int | None = None
) -> tqdm:
    """Its `update(0)` shows that a long item is still being worked on."""
    shown = {"disable": None, "delay": _PATIENCE} if progress is None else {"disable": not progress}
    interval = 0.1 if getattr(sys.stderr, "isatty", bool)() else 10  # seconds; a log keeps every line
    return tqdm(items, title, total, unit=f" {unit}", miniters=0, mininterval=interval, **shown)
