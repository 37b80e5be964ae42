"""The picture of the contest between bodies."""

import math
from collections.abc import Sequence
from pathlib import Path

from torchapprox.bench.compare import Run
from torchapprox.bench.tradeoff import BLUE, GREY, make_panels

_SMALLEST_KL = 1e-6  # exact work is drawn here, since a logarithmic axis has no zero


def plot_peers(runs: Sequence[Run], path: Path) -> None:
    """Latency for each thread count, then KL, with one row for each contender and torchapprox in blue."""
    threads = sorted({run.threads for run in runs})
    titles = [f"Latency on {count} thread{'s' * (count > 1)}, ms" for count in threads] + [
        "KL from exact, nats"
    ]
    ranked = sorted((run for run in runs if run.threads == threads[0]), key=lambda run: -run.timing.median)
    place = {run.name: index for index, run in enumerate(ranked)}
    figure, axes = make_panels(titles, height=1 + 0.32 * len(ranked), columns=len(titles), sharey=True)
    for axis, count in zip(axes, [*threads, None], strict=True):
        for run in (run for run in runs if run.threads == (count or threads[0]) and run.name in place):
            if count:
                value, label = 1e3 * run.timing.median, f"{1e3 * run.timing.median:,.0f}"
            else:
                kl = run.score.kl if run.score else math.nan
                value, label = max(kl, _SMALLEST_KL), "exact" if kl < _SMALLEST_KL else f"{kl:.2g}"
            bar = axis.barh(place[run.name], value, color=BLUE if "torchapprox" in run.name else GREY)
            axis.bar_label(bar, [label], padding=3, fontsize=8)
        axis.margins(x=0.18)
    axes[0].set_yticks(list(place.values()), list(place), fontsize=9)
    axes[-1].set_xscale("log")
    axes[-1].set_xlim(_SMALLEST_KL, 30)
    figure.savefig(path, dpi=150)
