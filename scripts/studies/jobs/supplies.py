"""What every job draws on: the flags, real text, patched checkpoints and peers."""

import random
from argparse import Namespace
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import torchapprox as ta
from studies.jobs.contest import timed
from studies.peers.entrants import Checkpoint
from studies.peers.turns import settle, typical_seconds
from torchapprox.bench.models import load_model, load_tokenizer
from torchapprox.bench.timing import take_turns
from torchapprox.text import Text, dataset_or_builtin_text
from torchapprox.text.errors import one_line

Runtime = TypeVar("Runtime")

_FEWEST_WORDS = 8  # a shorter paragraph is a heading
_TRIAL_ROUNDS, _TRIAL_SECONDS = 3, 15


@dataclass
class Supplies:
    """Each job gets its own, and `running` stops that job's servers."""

    flags: Namespace
    running: ExitStack
    notes: list[str] = field(default_factory=list)

    def text(self) -> Text:
        return dataset_or_builtin_text(self.flags.dataset)

    @cached_property
    def _paragraphs(self) -> list[str]:
        paragraphs = (each.split() for each in "".join(self.text().pieces).split("\n\n"))
        return [" ".join(words) for words in paragraphs if sum(map(str.isalpha, words)) >= _FEWEST_WORDS]

    def passages(self, count: int) -> list[str]:
        """Whole paragraphs from random places, the same in each run."""
        if len(self._paragraphs) < count:
            raise ValueError(f"{self.text().name} has {len(self._paragraphs)} paragraphs, not {count}")
        return random.Random(0).sample(self._paragraphs, count)

    def checkpoint(self, name: str, head: bool = False) -> Checkpoint:
        return Checkpoint(load_model(name, head=head), [], self.flags.cache, name, self.flags.dtype)

    def peer(
        self, name: str, settings: Mapping[str, Callable[[], Runtime]], trial: Callable[[Runtime], object]
    ) -> tuple[str, Runtime] | None:
        """The peer in whichever of its settings is quickest at `trial`, with that setting's label."""
        if name not in self.flags.peers:
            return None
        runtimes, failures = {}, {}
        for label, build in settings.items():
            try:
                runtime = build()
                trial(runtime)
                runtimes[label] = runtime
            except Exception as error:  # each peer raises types of its own
                failures[label] = one_line(error)
        if not runtimes:
            self.notes.append(f"{name} is skipped: {next(iter(failures.values()))}")
            return None
        self.notes += [f"{label} is skipped: {why}" for label, why in failures.items()]
        quickest = self.quickest({label: partial(trial, runtime) for label, runtime in runtimes.items()})
        return quickest, runtimes[quickest]

    @staticmethod
    def quickest(calls: Mapping[str, Callable[[], object]]) -> str:
        def seconds(call: Callable[[], object]) -> float:
            return typical_seconds(lambda: timed(call).seconds)

        turns = {label: partial(seconds, call) for label, call in calls.items()}
        timings = take_turns(turns, _TRIAL_ROUNDS, warmup=0, after_call=settle, budget=_TRIAL_SECONDS)
        return min(timings, key=lambda label: timings[label].low)  # so that one stall misleads no choice


def patched_folder(checkpoint: Checkpoint, load: Callable[[], Any] | None = None, label: str = "") -> str:
    """The folder of a model that is patched with no data. By default it is the checkpoint's own model."""

    def write(path: Path) -> None:
        model = load() if load else load_model(checkpoint.name, dtype=checkpoint.dtype)
        ta.patch(model).save_pretrained(str(path))
        if load is None:
            load_tokenizer(checkpoint.name).save_pretrained(path)

    name = "-".join(filter(None, ["patched", label, checkpoint.dtype]))
    return str(checkpoint.converted(name, ["torchapprox"], write).absolute())
