"""The default patch on a large model's shapes, beside the stock model and the exact set-ups."""

import time
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import torch

from studies.peak_memory import PeakMemory
from studies.setups import on_onednn, with_exact_work
from studies.stand_ins import random_model
from torchapprox import ApproxConfig, patch
from torchapprox.bench.models import shallow_copy
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import interleaved, using_threads

SETUPS = {
    "onednn": "float32 on oneDNN",
    "exact-work": "float32 with torchapprox's exact work",
    "exact-work-onednn": "float32 on oneDNN with torchapprox's exact work",
}

_WARMUP_TOKENS = 64  # a whole pass of a 1.3B model takes a minute on one core
_COMPARED_POSITIONS = 128


def shapes_report(
    name: str, blocks: int | None, context: int, threads: Sequence[int], rounds: int, setups: Collection[str]
) -> str:
    """A table for one model of `SHAPES`. With `blocks`, the head is left out, as it would dominate."""
    model = random_model(name, blocks)
    config = ApproxConfig(exclude=["lm_head"]) if blocks else ApproxConfig()
    with PeakMemory() as patching:
        start = time.perf_counter()
        patched = patch(shallow_copy(model), config)
        patching_seconds = time.perf_counter() - start

    part = (lambda whole: whole.base_model) if blocks else (lambda whole: whole)
    builders = {
        "onednn": lambda: on_onednn(part(model), context),
        "exact-work": lambda: part(with_exact_work(model)),
        "exact-work-onednn": lambda: on_onednn(part(with_exact_work(model)), context),
    }
    exact = {"stock": part(model)} | {SETUPS[key]: builders[key]() for key in setups}
    ids = torch.randint(model.config.vocab_size, (1, context), generator=torch.Generator().manual_seed(1))
    rows = [row for count in threads for row in _rows(exact, part(patched), ids, count, rounds)]

    size = sum(weight.nbytes for weight in model.parameters())
    extent = f"{blocks} of its blocks and no head" if blocks else "whole"
    header = [
        "Set-up",
        "Threads",
        "ms: median (range)",
        "Against stock",
        "Against fastest exact",
        "Output error",
    ]
    return (
        f"{name}'s shape with random weights, {extent}, on {context:,} tokens; rounds: {rounds}.\n\n"
        f"{markdown(header, rows)}\n\n"
        f"Patching took {patching_seconds:.0f} s (threads: {torch.get_num_threads()}). The process peaked at "
        f"{patching.peak / 1e9:.2f} GB meanwhile, with the {size / 1e9:.2f} GB float32 model kept beside it."
    )


@torch.inference_mode()
def _rows(
    exact: dict[str, Any], patched: Any, ids: torch.Tensor, threads: int, rounds: int
) -> list[list[object]]:
    models = {**exact, "default patch": patched}
    outputs = {}

    def forward(label: str, ids: torch.Tensor) -> None:
        outputs[label] = models[label](input_ids=ids, use_cache=False)[0][0, -_COMPARED_POSITIONS:].clone()

    with using_threads(threads):
        for label in models:
            forward(label, ids[:, :_WARMUP_TOKENS])
        timings = interleaved({label: partial(forward, label, ids) for label in models}, rounds, warmup=0)
    fastest = min(timings[label].median for label in exact)
    return [
        [
            label,
            threads,
            timing,
            f"{timings['stock'].median / timing.median:.2f}x",
            f"{fastest / timing.median:.2f}x",
            f"{(outputs[label] - outputs['stock']).norm() / outputs['stock'].norm():.2%}",
        ]
        for label, timing in timings.items()
    ]
