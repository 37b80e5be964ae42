"""Plots of error against latency. matplotlib is optional, so it is imported on use."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchapprox.bench.compare import EXACT, UNPATCHED, Run

_COLUMNS, DPI = 3, 150
GREY, BLUE, _ORANGE = "#6b7280", "#1d4ed8", "#c2410c"


def plot_runs(panels: Mapping[str, Sequence[Run]], path: Path) -> None:
    draw_runs(panels).savefig(path, dpi=DPI)


def draw_runs(panels: Mapping[str, Sequence[Run]], by_kl: bool = False) -> Any:
    """One panel for each title and thread count: error against latency, or latency alone if unscored.

    A language model's error is its perplexity, or with `by_kl` its KL, which tells budgets apart.
    """
    groups = {
        f"{title}\n{count} thread{'s' * (count > 1)}": [run for run in runs if run.threads == count]
        for title, runs in panels.items()
        for count in sorted({run.threads for run in runs})
    }
    figure, axes = make_panels(list(groups), height=3.6)
    for axis, runs in zip(axes, groups.values(), strict=True):
        colours = [{EXACT: GREY, UNPATCHED: GREY, "default": BLUE}.get(run.name, _ORANGE) for run in runs]
        axis.set_xlabel("latency, s")
        if runs[0].score is None and runs[0].deviation is None:
            axis.barh([run.name for run in runs], [run.timing.median for run in runs], color=colours)
            axis.invert_yaxis()
            continue
        perplexities = [run.score.perplexity for run in runs if run.score]
        errors = [100 * run.deviation.error for run in runs if run.deviation]
        if by_kl and perplexities:
            errors, perplexities = [run.score.kl for run in runs if run.score], []
        for run, height, colour in zip(runs, perplexities or errors, colours, strict=True):
            point = (run.timing.median, height)
            spread = [[point[0] - run.timing.low], [run.timing.high - point[0]]]
            axis.errorbar(*point, xerr=spread, fmt="o", color=colour)
            axis.annotate(run.name, point, xytext=(0, 7), textcoords="offset points", ha="center", fontsize=8)
        axis.margins(0.15)
        axis.set_xlim(left=0)
        axis.set_ylabel("perplexity" if perplexities else "KL, nats" if runs[0].score else "output error, %")
        if errors:
            continue
        finite = [value for value in perplexities if math.isfinite(value)] or [1.0]
        if max(finite) > 3 * min(finite):
            axis.set_yscale("log")
        else:  # start at zero, or a small difference would look large
            axis.set_ylim(0, 1.2 * max(finite))
    return figure


def make_panels(
    titles: list[str], height: float, columns: int = _COLUMNS, sharey: bool = False
) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure  # without pyplot, so that no display is needed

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
