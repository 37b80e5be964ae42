"""Reproduce the paper's tables: the least `s` whose mean error reaches each tolerance."""

from collections.abc import Callable, Iterator
from pathlib import Path

from studies.paper.matrices import SYNTHETIC, make_pair, relative_error
from studies.paper.published_tables import COLUMNS, PUBLISHED, TOLERANCES
from torchapprox.decompositions.registry import component_count
from torchapprox.products import matmul

PAPER_SIZE = 700


class Draws:
    """Some draws of a pair of test matrices, with their exact products."""

    def __init__(self, names: tuple[str, str], count: int, data: Path | None, size: int = PAPER_SIZE) -> None:
        random = any(name in SYNTHETIC and name != "kappa" for name in names)
        self.count = count
        self.pairs = [make_pair(*names, size, seed, data) for seed in range(count if random else 1)]
        self.products = [a.double() @ b.double() for a, b in self.pairs]
        inner = self.pairs[0][0].shape[1]
        # The last s that leaves something out. A conjugate pair is never split, so k = n − 1 can keep all n.
        self.largest_s = max(s for s in range(1, inner) if component_count(s, inner) < inner - 1)
        self._errors: dict[tuple[str, int, int], float] = {}

    def mean_error(self, method: str, order: int, s: int) -> float:
        if (method, order, s) not in self._errors:
            # On fixed matrices, only the randomized methods have anything to average.
            count = self.count if method in ("svd", "sampling") else len(self.pairs)
            errors = []
            for seed in range(count):
                draw = seed % len(self.pairs)
                product = matmul(*self.pairs[draw], method=method, order=order, s=s, seed=seed)
                errors.append(relative_error(product, self.products[draw]))
            self._errors[method, order, s] = sum(errors) / count
        return self._errors[method, order, s]

    def least_s(self, method: str, order: int, tolerance: float, guess: int | None) -> int | None:
        """The least `s` that reaches the tolerance, or None if that takes every component."""
        last = self.largest_s
        return least_passing(
            lambda s: self.mean_error(method, order, s) <= tolerance, min(guess or last, last), last
        )


def least_passing(passes: Callable[[int], bool], guess: int, last: int) -> int | None:
    """The least of 1 … last that passes, if all above it pass too. The guess only speeds up the search."""
    failing, passing, trial, step = 0, last + 1, guess, 1
    while passing - failing > 1:
        if passes(trial):
            passing, trial = trial, trial - step
        else:
            failing, trial = trial, trial + step
        step *= 2
        if not failing < trial < passing:
            trial = (failing + passing) // 2
    return passing if passing <= last else None


def table_header(method: str) -> list[str]:
    labels = [name if name == "sampling" else ("zeroth", "first")[order] for name, order in COLUMNS[method]]
    return ["A × B", *(f"{label}, {tolerance:.0%}" for tolerance in TOLERANCES for label in labels)]


def table_row(method: str, names: tuple[str, str], draws: Draws) -> list[str]:
    """Each cell is "ours (published)"."""

    def cells() -> Iterator[str]:
        columns = [(*column, tolerance) for tolerance in TOLERANCES for column in COLUMNS[method]]
        for (name, order, tolerance), published in zip(columns, PUBLISHED[method][names], strict=True):
            yield f"{draws.least_s(name, order, tolerance, published) or '-'} ({published or '-'})"

    return [" × ".join(names), *cells()]
