"""Stream batches through a model and keep bounded statistics of the rows that each layer reads."""

import itertools
import math
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from statistics import median_low
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.compat.missing import MissingInternal
from torchapprox.compat.torch_internals import outside_modes
from torchapprox.nn import RowStatistics
from torchapprox.nn.patches import sampled_patches
from torchapprox.ops.runtime.precision import without_autocast
from torchapprox.patching.calibrate.batches import (
    Padding,
    draw_tokens,
    evaluating,
    is_causal,
    language_models,
    random_tokens,
    run,
    text_markers,
    vocabulary_size,
)
from torchapprox.patching.calibrate.made_up.towers import MEDIA, made_up_batches, towers
from torchapprox.patching.calibrate.processes import Processes
from torchapprox.patching.calibrate.products import QuickProducts
from torchapprox.patching.calibrate.self_changes import SelfChanges, weights_as_stored
from torchapprox.patching.progress import Progress, progress_bar
from torchapprox.patching.select.selection import Candidate
from torchapprox.patching.select.weight_readers import WeightWatcher
from torchapprox.patching.structure import running_device, widths
from torchapprox.patching.swap.experts import UnstackedExperts

RANDOM_TOKENS = 1024
_MANY_WEIGHTS = 1 << 29
ENOUGH_ROWS = 128
_MADE_UP_ROWS = 800  # images or sounds are added until half of the layers have this many rows
_MOST_MADE_UP = 16  # images or sounds
_PROBE_TOKENS = 16  # enough to see which layers are called


@dataclass
class Observations:
    """What running the model showed, by layer name."""

    # Layers that were called with the same tensor share one `RowStatistics` object.
    statistics: dict[str, RowStatistics] = field(default_factory=dict)
    called: set[str] = field(default_factory=set)
    weight_read: set[str] = field(default_factory=set)
    weight_changed: set[str] = field(default_factory=set)
    writes: bool = False  # whether the model wrote to any tensor of its own
    batches: int = 0
    non_finite_rows: int = 0
    notes: list[str] = field(default_factory=list)

    def merge(self, other: "Observations") -> None:
        merged: dict[int, RowStatistics] = {}
        for name, theirs in other.statistics.items():
            if id(theirs) not in merged and name in self.statistics:
                self.statistics[name].merge(theirs)
                merged[id(theirs)] = self.statistics[name]
        for name, theirs in other.statistics.items():
            self.statistics.setdefault(name, merged.get(id(theirs), theirs))
        self.called |= other.called
        self.weight_read |= other.weight_read
        self.weight_changed |= other.weight_changed
        self.writes |= other.writes
        self.batches += other.batches
        self.non_finite_rows += other.non_finite_rows


def calibrate(
    model: nn.Module,
    candidates: list[Candidate],
    batches: Iterable[Any] | None,
    seed: int,
    progress: Progress,
) -> Observations:
    """Runs the batches and records each candidate's input. If there are few rows, it adds made-up inputs."""
    seen = Observations()
    if batches is not None:
        seen = _observe_across_processes(model, candidates, batches, progress)
        if not seen.batches:
            raise ValueError("calibration holds no batches (a generator can be used only once)")
        seen.notes.append(f"Calibrated on {seen.batches:,} given batch{'es' * (seen.batches > 1)}.")
    if max((statistics.count for statistics in seen.statistics.values()), default=0) < ENOUGH_ROWS:
        for language_model in language_models(model):
            _observe_random_tokens(language_model, candidates, seed, seen, progress)
        for tower in towers(model):
            _observe_made_up(tower, candidates, seed, seen, progress)
    if seen.non_finite_rows:
        seen.notes.append(f"Calibration ignored {seen.non_finite_rows:,} rows that were not finite.")
    if not seen.notes and any(candidate.settings.basis == "calibrated" for candidate in candidates):
        seen.notes.append("Not calibrated: pass calibration= for a lower error, measured on real rows.")
    return seen


def _observe_across_processes(
    model: nn.Module, candidates: list[Candidate], batches: Iterable[Any], progress: Progress
) -> Observations:
    processes = Processes(running_device(model))
    seen = Observations()
    try:
        _Recorder(candidates, seen).observe(model, processes.share(batches), progress)
    except Exception as error:
        processes.gather(f"{type(error).__name__}: {error}")  # otherwise the other processes wait for ever
        raise
    shares = processes.gather(seen)
    for index, share in enumerate(shares):
        if isinstance(share, str):
            raise RuntimeError(f"calibration failed in process {index}: {share}")
    for share in shares[1:]:
        shares[0].merge(share)
    return shares[0]


def _observe_random_tokens(
    model: Any, candidates: list[Candidate], seed: int, seen: Observations, progress: Progress
) -> None:
    needs_rows = any(candidate.settings.basis == "calibrated" for candidate in candidates)
    brief = _needs_little(model, candidates)
    count = RANDOM_TOKENS // 2 if brief else RANDOM_TOKENS
    tokens = random_tokens(model, count if needs_rows else _PROBE_TOKENS, seed)
    extra = Observations()
    try:
        if needs_rows and is_causal(model):
            joined = _joined(list(tokens))
            tokens = iter([joined if brief else _half_predicted(model, joined, seed, progress)])
        elif needs_rows and not model.config.is_encoder_decoder:
            lengths = itertools.chain([0, 32], itertools.repeat(16))
            tokens = map(partial(_as_sentences, markers=text_markers(model)), tokens, lengths)
        _Recorder(candidates, extra, rough=True).observe(
            model, list(enumerate(tokens, seen.batches)), progress
        )
    except MissingInternal:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:  # it needs more than tokens
        _report_failure(model, "random tokens", error, seen)
        return
    if not needs_rows:
        extra.statistics.clear()
    elif seen.notes and seen.statistics:
        seen.notes.append(f"Those gave under {ENOUGH_ROWS} rows, so {count:,} random tokens were added.")
    else:
        seen.notes.append(f"Calibrated on {count:,} random tokens.")
    seen.merge(extra)


def _needs_little(model: nn.Module, candidates: list[Candidate]) -> bool:
    """Whether one pass over half the tokens will do. More hardly lowers a large model's KL at 8 bits."""
    is_large = sum(math.prod(widths(each.linear)) for each in candidates) >= _MANY_WEIGHTS
    # Each expert sees few of the tokens.
    has_experts = any(isinstance(module, UnstackedExperts) for module in model.modules())
    return is_large and not has_experts and all(each.settings.bits == 8 for each in candidates)


def _observe_made_up(
    tower: Any, candidates: list[Candidate], seed: int, seen: Observations, progress: Progress
) -> None:
    """Runs a model of images or sound on made-up ones, and adds what its own layers read to `seen`."""
    modules = set(tower.modules())
    candidates = [each for each in candidates if each.linear in modules]
    if not any(candidate.settings.basis == "calibrated" for candidate in candidates):
        return
    media, device, extra = f"made-up {MEDIA[tower.main_input_name]}", running_device(tower), Observations()

    def batches() -> Iterator[dict[str, Any]]:
        for batch in itertools.islice(made_up_batches(tower, seed), _MOST_MADE_UP):
            yield batch
            counts = [statistics.count for statistics in extra.statistics.values()]
            if not counts or median_low(counts) >= _MADE_UP_ROWS:
                return

    try:
        # Some models draw random numbers even in evaluation mode, as a masked autoencoder does.
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.default_generator.manual_seed(seed)
            _Recorder(candidates, extra).observe(tower, enumerate(batches(), seen.batches), progress)
    except (MissingInternal, torch.OutOfMemoryError):
        raise
    except (AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        _report_failure(tower, media, error, seen)  # it needs more inputs, or another shape
        return
    seen.notes.append(f"{type(tower).__name__} calibrated itself on {media}.")
    seen.merge(extra)


def _report_failure(model: nn.Module, inputs: str, error: Exception, seen: Observations) -> None:
    message = f"{type(model).__name__} could not calibrate itself on {inputs} ({error})"
    warnings.warn(f"{message}: pass calibration= for a lower error", stacklevel=6)
    seen.notes.append(f"{message}.")


def _as_sentences(batch: dict[str, Any], length: int, markers: tuple[int, int] | None) -> dict[str, Any]:
    """Cuts a batch into texts of `length` tokens, or leaves it whole if `length` is 0.

    An encoder mostly reads short texts, whose activations lie in other directions than those of long ones.
    Each text opens and closes with the `markers`, whose activations are unlike any word's and affect all.
    """
    if length and not batch["input_ids"].numel() % length:
        batch = {
            name: each.view(-1, length) if isinstance(each, Tensor) else each for name, each in batch.items()
        }
    if markers:
        batch["input_ids"][:, 0], batch["input_ids"][:, -1] = markers
    return batch


def _joined(batches: list[dict[str, Any]]) -> dict[str, Any]:
    """The batches as one, so that a pass reads each weight once."""
    return {
        name: torch.cat([batch[name] for batch in batches]) if isinstance(value, Tensor) else value
        for name, value in batches[0].items()
    }


def _half_predicted(model: Any, joined: dict[str, Any], seed: int, progress: Progress) -> dict[str, Any]:
    """Replaces every second token with one that the model predicts, which is closer to real text."""
    generator, size = torch.Generator().manual_seed(seed), vocabulary_size(model)

    def follow(_: Any, output: Any) -> None:
        logits = getattr(output, "logits", None)
        if isinstance(logits, Tensor) and logits.shape[:-1] == joined["input_ids"].shape:
            for ids, own in zip(joined["input_ids"], logits, strict=True):
                ids[1::2] = draw_tokens(own[:-1:2, :size], generator)[:, 0].cpu()

    _Recorder([], Observations(), rough=True).observe(model, [(0, joined)], progress, follow)
    return joined


class _Recorder:
    """The hooks of one calibration run. `rough` is that of `QuickProducts`."""

    def __init__(self, candidates: list[Candidate], seen: Observations, rough: bool = False) -> None:
        self._candidates, self._seen, self._rough = candidates, seen, rough
        # Heads are not watched: a tied embedding reads their weight, but keeps it when they are replaced.
        self._watcher = WeightWatcher({each.name: each.linear for each in candidates if not each.is_head})
        self._batch_index = 0
        # For each tensor that a layer read in this batch, the statistics that already have its rows.
        self._inputs: dict[int, tuple[weakref.ref, list[RowStatistics]]] = {}

    def observe(
        self,
        model: nn.Module,
        batches: Iterable[tuple[int, Any]],
        progress: Progress,
        follow: Callable[[Any, Any], None] | None = None,
    ) -> None:
        padding = Padding(model)
        with ExitStack() as stack:
            stack.enter_context(weights_as_stored(model))
            changes = SelfChanges(model)
            stack.callback(self._undo, changes)
            stack.enter_context(evaluating(model))
            stack.enter_context(padding.watching())
            for candidate in self._candidates:
                before = partial(self._before, candidate, padding)
                stack.enter_context(candidate.linear.register_forward_pre_hook(before, with_kwargs=True))
                stack.enter_context(candidate.linear.register_forward_hook(self._after, prepend=True))
            title = "Calibrating" if self._candidates else "Predicting"
            total = len(batches) if isinstance(batches, list) else None
            bar = stack.enter_context(progress_bar(None, title, "batches", progress, total))
            for index, batch in batches:
                self._batch_index, padding.batch = index, batch
                with QuickProducts(self._rough, partial(bar.update, 0)), self._watcher, changes:
                    output = run(model, batch)
                if follow:
                    follow(batch, output)
                del output
                self._inputs.clear()
                self._seen.batches += 1
                bar.update()
        self._seen.weight_read |= self._watcher.read

    def _undo(self, changes: SelfChanges) -> None:
        changed = changes.undo()
        self._seen.writes |= changes.saw_writes
        self._seen.weight_changed |= {each.name for each in self._candidates if each.linear in changed}

    def _before(
        self, candidate: Candidate, padding: Padding, layer: nn.Module, args: Any, kwargs: Any
    ) -> None:
        self._watcher.running = candidate.name
        self._seen.called.add(candidate.name)
        values = args[0] if args else next(iter(kwargs.values()))
        if candidate.is_conv:  # a new tensor, since no other layer reads the same patches
            with outside_modes():
                values = sampled_patches(layer, values, self._batch_index)
        reference, holders = self._inputs.get(id(values), (None, []))
        if reference is None or reference() is not values:  # a freed tensor's id gets used again
            holders = []
            self._inputs[id(values)] = weakref.ref(values), holders
        if candidate.name not in self._seen.statistics:
            fresh = holders[0] if holders else RowStatistics(values.shape[-1], seed=candidate.settings.seed)
            self._seen.statistics[candidate.name] = fresh
        statistics = self._seen.statistics[candidate.name]
        if not any(statistics is holder for holder in holders):
            holders.append(statistics)
            with outside_modes(), without_autocast(values):
                self._add(statistics, values if candidate.is_conv else padding.real_rows(values, layer))

    def _add(self, statistics: RowStatistics, rows: Tensor) -> None:
        if rows.numel() and not torch.stack(rows.aminmax()).isfinite().all():
            finite = rows.abs().amax(dim=1).isfinite()
            self._seen.non_finite_rows += int((~finite).sum())
            rows = rows[finite]
        if len(rows):
            statistics.add(rows, batch=self._batch_index)

    def _after(self, layer: nn.Module, args: Any, output: Any) -> None:
        self._watcher.running = None
