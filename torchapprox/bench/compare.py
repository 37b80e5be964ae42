"""Time and score patched copies of a language model beside the exact one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import psutil
import torch
from tqdm import tqdm

from torchapprox import ApproxConfig, ApproxLinear, patch
from torchapprox.bench import processes
from torchapprox.bench.models import shallow_copy
from torchapprox.bench.scoring import Score, model_logits, prefill, score_batch, total_scores
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import Timing, interleaved, using_threads

EXACT = "exact"


@dataclass(frozen=True)
class Run:
    """One model on one number of threads."""

    name: str
    threads: int
    timing: Timing
    speedup: float  # over the exact model's median in the same rounds
    score: Score | None
    layers_replaced: int | None = None  # None where nothing was patched

    def as_data(self) -> dict[str, Any]:
        """For JSON, which has no infinity or NaN: such a score, like a missing one, is null."""
        scores = {key: getattr(self.score, key, math.nan) for key in ("perplexity", "kl")}
        return {
            "name": self.name,
            "threads": self.threads,
            "seconds": self.timing.median,
            "seconds_low": self.timing.low,
            "seconds_high": self.timing.high,
            "speedup": self.speedup,
            "layers_replaced": self.layers_replaced or 0,
            **{key: value if math.isfinite(value) else None for key, value in scores.items()},
        }


def standard_configs(sizes: Sequence[float], method: str = "svd") -> dict[str, ApproxConfig]:
    """The default patch, and the published layer at each `s`."""
    return {"default": ApproxConfig()} | {
        f"s={s:g}": ApproxConfig.first_order(s=s, method=method) for s in sizes
    }


def compare(
    exact: Any,
    configs: Mapping[str, ApproxConfig],
    workloads: Mapping[str, Sequence[torch.Tensor]],
    threads: Sequence[int],
    rounds: int,
    *,
    scored: bool = True,
    progress: bool = True,
) -> dict[str, list[Run]]:
    """For each workload, time every model on its first batch and score them on all its batches.

    Under a launcher the processes share the scoring. Only the first takes timings, while the others wait,
    and only it gets runs back.
    """
    names, at_once = list(configs), _copies_that_fit(exact)
    runs: dict[str, dict[tuple[int, str], Run]] = {workload: {} for workload in workloads}
    group = processes.group()
    shown = progress and group.index == 0
    for start in range(0, len(names), at_once):
        models = {EXACT: exact}
        for name in tqdm(names[start : start + at_once], "patching", disable=not shown, leave=False):
            models[name] = patch(shallow_copy(exact), configs[name])
        for workload, batches in workloads.items():
            scores = score_models(models, batches, progress=shown) if scored else {}
            if group.index == 0:
                for run in _timed_runs(models, batches[0], scores, threads, rounds, shown):
                    runs[workload].setdefault((run.threads, run.name), run)
            group.gather(None)  # the others wait here, and leave the cores to the timings
    return {workload: sorted(found.values(), key=lambda run: run.threads) for workload, found in runs.items()}


def score_models(
    models: Mapping[str, Any], batches: Sequence[torch.Tensor], *, progress: bool = True
) -> dict[str, Score]:
    """Score each model against the first. Processes take whole batches, so a batch's rows stay together."""
    predictors = {name: partial(model_logits, model) for name, model in models.items()}
    group = processes.group()
    share = tqdm(
        batches[group.index :: group.count], "scoring", unit="batch", disable=not progress, leave=False
    )
    return total_scores(group.gather(total_scores(score_batch(predictors, ids) for ids in share)))


def time_with_progress(
    contenders: Mapping[str, Callable[[], object]], threads: int, rounds: int, *, progress: bool = True
) -> dict[str, Timing]:
    calls, label = (rounds + 1) * len(contenders), f"timing on {threads} thread{'s' * (threads > 1)}"
    with using_threads(threads), tqdm(desc=label, total=calls, disable=not progress, leave=False) as bar:
        return interleaved(contenders, rounds, after_call=bar.update)


def runs_table(runs: Sequence[Run]) -> str:
    header = ["Run", "Threads", "ms: median (range)", "Speed-up", "Perplexity", "KL"]
    rows = [
        [run.name, run.threads, run.timing, f"{run.speedup:.2f}x"]
        + ([f"{run.score.perplexity:,.3f}", f"{run.score.kl:.5f}"] if run.score else [])
        for run in runs
    ]
    return markdown(header[: len(rows[0])], rows)


def _timed_runs(
    models: Mapping[str, Any],
    ids: torch.Tensor,
    scores: Mapping[str, Score],
    threads: Sequence[int],
    rounds: int,
    progress: bool,
) -> list[Run]:
    passes = {name: partial(prefill, model, ids) for name, model in models.items()}
    runs = []
    for count in threads:
        timings = time_with_progress(passes, count, rounds, progress=progress)
        for name, timing in timings.items():
            replaced = sum(isinstance(module, ApproxLinear) for module in models[name].modules())
            speedup = timings[EXACT].median / timing.median
            runs.append(
                Run(name, count, timing, speedup, scores.get(name), None if name == EXACT else replaced)
            )
    return runs


def _copies_that_fit(model: torch.nn.Module) -> int:
    """A published layer holds a dense residue, so each patched copy can weigh as much as the model."""
    size = sum(weight.nbytes for weight in model.parameters())
    group = processes.group()
    spare = psutil.virtual_memory().available // (2 * group.count)
    return min(group.gather(max(1, spare // size)))
