"""Plots of error against latency. matplotlib is optional, so it is imported on use."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchapprox.bench.compare import EXACT, Run

_COLUMNS = 3
_SMALLEST_KL = 1e-6  # exact work is drawn here, since a logarithmic axis has no zero
_GREY, _BLUE, _ORANGE = "#6b7280", "#1d4ed8", "#c2410c"


def plot_runs(panels: Mapping[str, Sequence[Run]], path: Path) -> None:
    """One panel for each title and thread count: perplexity against latency, or latency alone if unscored."""
    groups = {
        f"{title}\n{count} thread{'s' * (count > 1)}": [run for run in runs if run.threads == count]
        for title, runs in panels.items()
        for count in sorted({run.threads for run in runs})
    }
    figure, axes = _panels(list(groups), height=3.6)
    for axis, runs in zip(axes, groups.values(), strict=True):
        colours = [{EXACT: _GREY, "default": _BLUE}.get(run.name, _ORANGE) for run in runs]
        axis.set_xlabel("latency, s")
        if runs[0].score is None:
            axis.barh([run.name for run in runs], [run.timing.median for run in runs], color=colours)
            axis.invert_yaxis()
            continue
        perplexities = [run.score.perplexity for run in runs if run.score]
        for run, perplexity, colour in zip(runs, perplexities, colours, strict=True):
            point = (run.timing.median, perplexity)
            spread = [[point[0] - run.timing.low], [run.timing.high - point[0]]]
            axis.errorbar(*point, xerr=spread, fmt="o", color=colour)
            axis.annotate(run.name, point, xytext=(0, 7), textcoords="offset points", ha="center", fontsize=8)
        axis.margins(0.15)
        axis.set_ylabel("perplexity")
        finite = [value for value in perplexities if math.isfinite(value)] or [1.0]
        if max(finite) > 3 * min(finite):
            axis.set_yscale("log")
        else:  # an axis that hugs two close values would make a small change look large
            axis.set_ylim(0, 1.2 * max(finite))
        axis.set_xlim(left=0)
    figure.savefig(path, dpi=150)


def plot_peers(runs: Sequence[Run], path: Path) -> None:
    """Latency for each thread count, then KL, with one row for each contender and torchapprox in blue."""
    threads = sorted({run.threads for run in runs})
    titles = [f"Latency on {count} thread{'s' * (count > 1)}, ms" for count in threads] + [
        "KL from exact, nats"
    ]
    ranked = sorted((run for run in runs if run.threads == threads[0]), key=lambda run: -run.timing.median)
    place = {run.name: index for index, run in enumerate(ranked)}
    figure, axes = _panels(titles, height=1 + 0.32 * len(ranked), columns=len(titles), sharey=True)
    for axis, count in zip(axes, [*threads, None], strict=True):
        for run in (run for run in runs if run.threads == (count or threads[0]) and run.name in place):
            if count:
                value, label = 1e3 * run.timing.median, f"{1e3 * run.timing.median:,.0f}"
            else:
                kl = run.score.kl if run.score else math.nan
                value, label = max(kl, _SMALLEST_KL), "exact" if kl < _SMALLEST_KL else f"{kl:.2g}"
            bar = axis.barh(place[run.name], value, color=_BLUE if "torchapprox" in run.name else _GREY)
            axis.bar_label(bar, [label], padding=3, fontsize=8)
        axis.margins(x=0.18)
    axes[0].set_yticks(list(place.values()), list(place), fontsize=9)
    axes[-1].set_xscale("log")
    axes[-1].set_xlim(_SMALLEST_KL, 30)
    figure.savefig(path, dpi=150)


def _panels(
    titles: list[str], height: float, columns: int = _COLUMNS, sharey: bool = False
) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure  # no pyplot, so no window system

    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(1 + 3.8 * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
    for axis, title in zip(axes, titles, strict=False):
        axis.set_title(title.replace("$", r"\$"), fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
    for unused in axes[len(titles) :]:
        unused.remove()
    return figure, axes[: len(titles)]
