"""Time and score patched copies of a model beside the exact one."""

import gc
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

from torchapprox import ApproxConfig, ApproxConv, ApproxLinear, patch
from torchapprox.bench import processes
from torchapprox.bench.decoding import PROMPT_TOKENS, Decoding, decode_models
from torchapprox.bench.encoders import Deviation, encode, score_encoders
from torchapprox.bench.generation import DEFAULT_STEPS, generate, score_generation
from torchapprox.bench.models import ENCODERS, Kind, kind_of, shallow_copy
from torchapprox.bench.scoring import Score, Sums, model_logits, prefill, score_batch, total_scores
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import Timing, time_with_progress
from torchapprox.resources import available_memory

EXACT, SAVED, UNPATCHED = "exact", "saved", "unpatched"

_INT8_BYTES = 1.25  # for each weight of a default layer, with its share of the low-rank terms
_MEMORY_SHARE = 0.7  # of the free memory, for patched weights; the rest is left for activations


@dataclass(frozen=True)
class Run:
    """The measurements of one model on one thread count."""

    name: str
    threads: int
    timing: Timing
    speedup: float  # over the exact model's median in the same rounds
    score: Score | None
    layers_replaced: int | None = None  # None where nothing was patched
    deviation: Deviation | None = None  # an encoder's, in place of a score
    decoding: Decoding | None = None

    def as_data(self) -> dict[str, Any]:
        data = {
            "name": self.name,
            "threads": self.threads,
            **self.timing.as_data(),
            "speedup": self.speedup,
            "layers_replaced": self.layers_replaced or 0,
            **error_data(self.score or self.deviation),
        }
        if self.decoding:
            keys = ("tokens_per_second", "tokens_per_second_low", "tokens_per_second_high")
            data |= dict(zip(keys, self.decoding.timing.rates(self.decoding.steps), strict=True))
            data |= {"decode_speedup": self.decoding.speedup, "tokens_agreed": self.decoding.agreed}
        return data


def standard_configs(sizes: Sequence[float], method: str = "svd") -> dict[str, ApproxConfig]:
    """The default patch, and the published layer at each `s`."""
    return {"default": ApproxConfig()} | {
        f"s={s:g}": ApproxConfig.first_order(s=s, method=method) for s in sizes
    }


def width_configs(widths: Sequence[int]) -> dict[str, ApproxConfig]:
    """A config for each number of bits but the default's."""
    return {f"bits={bits}": ApproxConfig(bits=bits) for bits in widths if bits != 8}


def budget_configs(setting: str, limits: Sequence[float] | None, bits: int = 8) -> dict[str, ApproxConfig]:
    width = f"bits={bits}, " * (bits != 8)
    return {
        f"{width}{setting}={limit:g}": ApproxConfig.from_dict({setting: limit, "bits": bits})
        for limit in limits or ()
    }


def compare(
    exact: Any,
    configs: Mapping[str, ApproxConfig],
    workloads: Mapping[str, Sequence[torch.Tensor]],
    threads: Sequence[int],
    rounds: int,
    *,
    saved: Any = None,
    scored: bool = True,
    decode: int | None = None,
    calibration: Sequence[torch.Tensor] | None = None,
    warmup: int = 1,
    progress: bool = True,
) -> dict[str, list[Run]]:
    """For each workload, time every model on its first batch and score them on all its batches.

    An encoder-decoder generates `decode` tokens. For a causal model, that many greedy steps after the start
    of the first window are timed as well as its pass.
    `calibration` is for the configs that have a budget. `saved` is a model that is already patched.

    Under a launcher the processes share the scoring. Only the first takes timings, while the others wait,
    and only it gets runs back.
    """
    runs: dict[str, dict[tuple[int, str], Run]] = {workload: {} for workload in workloads}
    group, kind = processes.group(), kind_of(exact.config)
    shown = progress and group.index == 0

    def measure(names: Sequence[str]) -> None:
        models = {EXACT: exact} | ({} if saved is None else {SAVED: saved})
        for name in tqdm(names, "patching", disable=not shown, leave=False):
            slow = configs[name]._has_budget
            given = calibration if slow else None
            models[name] = patch(shallow_copy(exact), configs[name], given, progress=shown and slow)
        timed, score = _work(kind, models, decode)
        for workload, batches in workloads.items():
            errors = _summed(score, batches, shown) if scored else {}
            calls = {name: partial(timed, model, batches[0]) for name, model in models.items()}
            prompt = batches[0][:1, :PROMPT_TOKENS]
            for count in threads if group.index == 0 else ():
                timings = time_with_progress(calls, count, rounds, warmup=warmup, progress=shown)
                decodings = {}
                if decode and kind is Kind.CAUSAL:
                    decodings = decode_models(models, prompt, decode, count, rounds, shown)
                for name, timing in timings.items():
                    speedup = timings[EXACT].median / timing.median
                    replaced = None if name == EXACT else _layers_replaced(models[name])
                    error = errors.get(name)
                    kl, gap = (None, error) if isinstance(error, Deviation) else (error, None)
                    found = (kl, replaced, gap, decodings.get(name))
                    runs[workload].setdefault((count, name), Run(name, count, timing, speedup, *found))
            group.gather(None)  # the others wait here, and leave the cores to the timings

    for names in _sets_that_fit(exact, configs) or [[]]:
        measure(names)
        gc.collect()  # a patched model can refer to itself, and must go before the next ones are made
    return {workload: sorted(found.values(), key=lambda run: run.threads) for workload, found in runs.items()}


def _work(kind: Kind, models: Mapping[str, Any], steps: int | None) -> tuple[Callable, Callable]:
    """For this kind of model: the call to time on a model and a batch, and the call that scores a batch."""
    if kind is Kind.CAUSAL:
        return prefill, partial(
            score_batch, {name: partial(model_logits, each) for name, each in models.items()}
        )
    if kind in ENCODERS:
        return encode, partial(score_encoders, models)
    steps = steps or DEFAULT_STEPS[kind]
    return partial(generate, steps=steps), partial(score_generation, models, steps)


def score_models(
    models: Mapping[str, Any], batches: Sequence[torch.Tensor], *, progress: bool = True
) -> dict[str, Score]:
    """Score each causal model against the first."""
    _, score = _work(Kind.CAUSAL, models, None)
    return _summed(score, batches, progress)


def _summed(
    score: Callable[[torch.Tensor], Mapping[str, Sums]], batches: Sequence[torch.Tensor], progress: bool
) -> dict[str, Sums]:
    """The sum of `score` over the batches, which the processes share out.

    A batch is never split, because the published layer's result depends on all of its rows.
    """
    group = processes.group()
    share = tqdm(
        batches[group.index :: group.count], "scoring", unit="batch", disable=not progress, leave=False
    )
    return total_scores(group.gather(total_scores(map(score, share))))


def runs_table(runs: Sequence[Run]) -> str:
    rows = [
        {"Run": run.name, "Threads": run.threads, "ms: median (range)": run.timing}
        | {"Speed-up": f"{run.speedup:.2f}x", **error_cells(run.score or run.deviation)}
        for run in runs
    ]
    return markdown(list(rows[0]), [list(row.values()) for row in rows])


def error_cells(sums: Score | Deviation | None) -> dict[str, str]:
    """A table's cells for a model's error, under their headings."""
    if isinstance(sums, Score):
        return {"Perplexity": f"{sums.perplexity:,.3f}", "KL": f"{sums.kl:.5f}"}
    if isinstance(sums, Deviation):
        head = {} if sums.head_error is None else {"Head error": f"{sums.head_error:.2%}"}
        return {"Output error": f"{sums.error:.2%}", "Embedding error": f"{sums.embedding_error:.2%}"} | head
    return {}


def error_data(sums: Score | Deviation | None) -> dict[str, float | None]:
    """A model's error for JSON, which has no infinity or NaN. Such a value, or a missing one, is null."""
    values = {key: getattr(sums, key, math.nan) for key in ("perplexity", "kl")}
    if isinstance(sums, Deviation):
        values |= {"error": sums.error, "embedding_error": sums.embedding_error}
        values |= {} if sums.head_error is None else {"head_error": sums.head_error}
    return {key: value if math.isfinite(value) else None for key, value in values.items()}


def _layers_replaced(model: torch.nn.Module) -> int:
    return sum(isinstance(module, ApproxLinear | ApproxConv) for module in model.modules())


def _sets_that_fit(model: Any, configs: Mapping[str, ApproxConfig]) -> list[list[str]]:
    """The configs' names, in sets whose patched models fit in memory together."""
    sets: list[list[str]] = []
    capacity, used = _copies_that_fit(model), math.inf
    for name, config in configs.items():
        # The published layer holds a dense float32 weight, and the default one a byte for each entry.
        copies = (4 if config.basis == "online" else _INT8_BYTES) / model.dtype.itemsize
        if used + copies > capacity:
            sets.append([])
            used = 0
        sets[-1].append(name)
        used += copies
    return sets


def _copies_that_fit(model: torch.nn.Module) -> float:
    """How many times the model's weights fit in the memory that each process can spare."""
    size = sum(weight.nbytes for weight in model.parameters())
    group = processes.group()
    return min(group.gather(_MEMORY_SHARE * available_memory() / group.count / size))
