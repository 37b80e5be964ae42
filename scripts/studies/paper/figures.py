"""The paper's figures: spectra, error against size, and run time against size."""

from collections.abc import Sequence
from functools import partial
from statistics import fmean

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from studies import product_speed as speed
from studies.paper.matrices import SYNTHETIC, make_pair, relative_error
from torchapprox.decompositions import decompose
from torchapprox.decompositions.tiled import read_cycles
from torchapprox.products import estimates, matmul

# The method, the factors, and the distribution of their entries that the a priori estimate assumes.
_ERROR_PANELS = [
    ("svd", ("type1", "type1"), "normal"),
    ("circulant", ("general", "toeplitz"), "uniform"),
    ("sfft", ("general", "toeplitz"), "uniform"),
    ("svd", ("type2", "type2"), "normal"),
    ("circulant", ("general", "general"), "uniform"),
    ("sfft", ("general", "general"), "uniform"),
]
_ERROR_S = 5
# Factors, and the s with which the paper's table reaches 1%.
_TIME_PANELS = [(("symmetric", "toeplitz"), 1), (("type1", "type1"), 5)]
_TOLERANCE = 0.01


def _panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(11, 0.6 + 3.3 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _against_size(axes: Axes, sizes: Sequence[int], title: str, quantity: str) -> None:
    axes.set(xscale="log", yscale="log", title=title, xlabel="n", ylabel=quantity)
    axes.set_xticks(sizes)
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.grid(alpha=0.3)


def spectra(size: int) -> Figure:
    """Each test matrix's singular values and circulant components, largest first."""
    figure, (singular, circulant) = _panels(1, 2)
    for name, make in SYNTHETIC.items():
        matrix = make(size, torch.Generator().manual_seed(0))
        matrix /= matrix.norm()
        singular.semilogy(torch.linalg.svdvals(matrix), label=name)
        cycles = read_cycles(matrix, torch.arange(size))
        circulant.semilogy(torch.fft.fft(cycles, norm="ortho").norm(dim=0).sort(descending=True).values)
    for axes, title in ((singular, "Singular values"), (circulant, "Norms of the circulant components")):
        axes.set(title=title, xlabel="component", ylabel="share of the matrix's norm", ylim=(1e-6, 1.5))
    figure.legend(loc="outside right center")
    return figure


def _errors(method: str, names: tuple[str, str], entries: str, size: int, seed: int) -> dict[str, float]:
    a, b = make_pair(*names, size, seed, dtype=torch.float64)
    left = decompose(a, method, s=_ERROR_S, side="left", seed=seed)
    right = decompose(b, method, s=_ERROR_S, side="right", seed=seed)
    exact, first = a @ b, matmul(left, right)
    return {
        "sampling": relative_error(matmul(a, b, method="sampling", s=_ERROR_S, seed=seed), exact),
        "zeroth order": relative_error(matmul(left, right, order=0), exact),
        "first order": relative_error(first, exact),
        "a priori estimate": estimates.a_priori_error(left, right, entries),
        "posterior estimate": estimates.posterior_error(left, right, first),
        "sketch": estimates.sketched_error(a, b, first, seed=seed),
    }


def errors(sizes: Sequence[int], draws: int) -> Figure:
    """The mean error at s = 5, with the first-order product's estimates."""
    figure, panels = _panels(2, 3)
    for axes, (method, names, entries) in zip(panels, _ERROR_PANELS, strict=True):
        runs = [[_errors(method, names, entries, size, seed) for seed in range(draws)] for size in sizes]
        for curve, style in zip(runs[0][0], ("-s", "-^", "-o", "--", ":", "x"), strict=True):
            axes.plot(sizes, [fmean(draw[curve] for draw in run) for run in runs], style, label=curve)
        _against_size(axes, sizes, f"{method}: {' × '.join(names)}", "relative error")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def _with_estimate(a: torch.Tensor, b: torch.Tensor, s: int) -> torch.Tensor:
    return matmul(a, b, method="svd", s=s, return_info=True)[0]


def run_times(sizes: Sequence[int], rounds: int) -> tuple[Figure, list[list[object]]]:
    """Time at 1% error, and a table: factors, product, crossover, and each size's speed-up with its error."""
    figure, panels = _panels(1, 2)
    figure.set_figheight(5.0)
    table: list[list[object]] = []
    for axes, (names, s) in zip(panels, _TIME_PANELS, strict=True):
        races, found = {}, {}
        for size in sizes:
            a, b = make_pair(*names, size, seed=0)
            samples = speed.samples_needed(a, b, _TOLERANCE)
            contenders = {
                f"svd, s = {s}": partial(matmul, a, b, method="svd", s=s),
                f"svd, s = {s}, error sketched": partial(_with_estimate, a, b, s),
                "svd, tol = 0.01": partial(matmul, a, b, method="svd", tol=_TOLERANCE),
                "sampling, sized for 1%": partial(matmul, a, b, method="sampling", k=samples),
            }
            races[size] = speed.race(a, b, contenders, rounds)
            found[size] = {name: speed.true_error(a, b, product()) for name, product in contenders.items()}
        axes.plot(sizes, [1e3 * race.exact.median for race in races.values()], "k-", label="exact")
        for name in contenders:
            times = {size: 1e3 * race.timings[name].median for size, race in races.items()}
            crossing = speed.crossover({size: race.speedup(name) for size, race in races.items()})
            verdict = f"ahead from n = {crossing}" if crossing else "not ahead"
            (line,) = axes.plot(sizes, list(times.values()), ".-", label=f"{name}: {verdict}")
            if crossing:
                axes.plot(
                    crossing, times[crossing], "o", markersize=11, fillstyle="none", color=line.get_color()
                )
            cells = (f"{race.speedup(name):.1f}× ({found[size][name]:.2%})" for size, race in races.items())
            table.append([" × ".join(names), name, crossing, *cells])
        _against_size(axes, sizes, " × ".join(names), "milliseconds")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), fontsize="small")
    return figure, table
