"""The contests' pictures."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from studies.peers.results import OURS
from torchapprox.bench.compare import Run
from torchapprox.bench.tradeoff import BLUE, GREY, make_panels

_SMALLEST_KL = 1e-6  # exact work is drawn here, since a logarithmic axis has no zero
# Where a point's label may go, in order of preference: the offset in points, and the text's alignment.
_LABEL_PLACES = [
    ((0, 8), {"ha": "center", "va": "bottom"}),
    ((0, -8), {"ha": "center", "va": "top"}),
    ((8, 0), {"ha": "left", "va": "center"}),
    ((-8, 0), {"ha": "right", "va": "center"}),
]

Record = Mapping[str, Any]  # one of `results_data`


def plot_bodies(runs: Sequence[Run], path: Path) -> None:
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


def plot_whole_models(records: Sequence[Record], title: str, path: Path) -> None:
    """Speed against error, in one panel for each case and thread count.

    Each file or runtime is one point, at its quickest setting. An exact model is a dashed line.
    """
    panels: dict[str, dict[str, Record]] = {}
    for record in sorted(records, key=lambda record: record["threads"]):
        threads = f"{record['threads']} thread{'s' * (record['threads'] > 1)}"
        points = panels.setdefault(f"{record['work'].capitalize()}, {record['case']}, {threads}", {})
        name = record["contender"].partition(",")[0]
        points[name] = min(points.get(name, record), record, key=lambda each: each["seconds"])
    columns = len(panels) // len({record["threads"] for record in records})
    figure, axes = make_panels(list(panels), height=3.8, columns=columns)
    figure.set_figwidth(4.8 * columns)
    figure.suptitle(title.replace("$", r"\$"), fontsize=11, fontweight="bold")
    drawn = [_draw_points(axis, points) for axis, points in zip(axes, panels.values(), strict=True)]
    figure.draw_without_rendering()  # settles the layout, which the labels' places depend on
    for axis, coordinates in zip(axes, drawn, strict=True):
        _label_points(axis, coordinates)
    figure.savefig(path, dpi=150)


def _colour(name: str) -> str:
    return BLUE if name.startswith(OURS) else GREY


def _draw_points(axis: Any, records: Mapping[str, Record]) -> dict[str, tuple[float, float]]:
    """Draw one panel but for its labels, and give the coordinates of its points."""
    first = next(iter(records.values()))
    key, meaning = ("error", "Relative error") if "error" in first else ("kl", "KL from float32, nats")
    points = {}
    for name, record in records.items():
        error, speed = record[key], record["tokens_per_second"]
        if error is None:  # not finite, so it has no place on the axis
            continue
        if error < _SMALLEST_KL:
            axis.axhline(speed, color=_colour(name), linestyle="--", linewidth=1, label=f"{name} (exact)")
            axis.legend(frameon=False, fontsize=9)
        else:
            points[name] = (error, speed)
            axis.plot(error, speed, "o", color=_colour(name), markersize=9 if name.startswith(OURS) else 7)
    errors = [error for error, _ in points.values()] or [_SMALLEST_KL]
    axis.set(xscale="log", xlabel=f"{meaning} (lower is better)", ylabel="Tokens a second")
    axis.set_xlim(min(errors) / 4, max(errors) * 4)
    axis.set_ylim(0, 1.25 * max(record["tokens_per_second"] for record in records.values()))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.grid(alpha=0.25, linewidth=0.6)
    return points


def _label_points(axis: Any, points: Mapping[str, tuple[float, float]]) -> None:
    """Put each label in the first place inside the panel where it covers nothing else, if there is one."""
    taken = [each.get_window_extent() for each in (*axis.lines, axis.get_legend()) if each]
    for name, point in points.items():
        style = {
            "color": _colour(name),
            "fontsize": 9,
            "fontweight": "bold" if name.startswith(OURS) else "normal",
        }
        text = name.removeprefix(f"{OURS} ").replace(" ", "\n", 1)  # the colour says whose a width is
        label = axis.annotate(text, point, (0, 0), textcoords="offset points", in_layout=False, **style)
        for offset, alignment in [*_LABEL_PLACES, _LABEL_PLACES[0]]:
            label.set(position=offset, **alignment)
            box = label.get_window_extent()
            if not box.count_overlaps(taken) and axis.bbox.count_contains(box.corners()) == 4:
                break
        taken.append(box)
