"""Time approximate products beside the fastest exact one, with their true errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from studies.paper.matrices import relative_error
from studies.peak_memory import PeakMemory
from torchapprox import ops
from torchapprox.bench.timing import Timing, interleaved
from torchapprox.decompositions.registry import component_count
from torchapprox.nn import online
from torchapprox.ops.matrix.matmul import onednn_matmul
from torchapprox.products import matmul

Product = Callable[[], Tensor]

_CHECKED_ROWS = 256


@dataclass(frozen=True)
class Race:
    """One interleaved run. `exact` is the quicker of torch's libraries."""

    exact: Timing
    timings: dict[str, Timing]

    def speedup(self, name: str) -> float:
        return self.exact.median / self.timings[name].median


def keep_memory_backed(a: Tensor, b: Tensor) -> None:
    """Touch and free as much memory as a product uses.

    A virtual machine may hand idle free pages back to its host. The contender that follows a slow one then
    pays for getting them back, which can take longer than its product.
    """
    ops.empty((2 * (a.numel() + b.numel() + len(a) * b.shape[1]),)).zero_()


def race(a: Tensor, b: Tensor, contenders: Mapping[str, Product], rounds: int, cold: bool = False) -> Race:
    """Time the contenders in turn with the exact product of `a` and `b`."""
    exact = {"blas": lambda: torch.mm(a, b, out=ops.empty((len(a), b.shape[1])))}
    if torch.backends.mkldnn.is_available():
        exact["onednn"] = partial(onednn_matmul, a, b)
    between = (lambda: None) if cold else partial(keep_memory_backed, a, b)
    timings = interleaved({**exact, **contenders}, rounds, after_call=between)
    return Race(min((timings.pop(name) for name in exact), key=lambda timing: timing.median), timings)


def true_error(a: Tensor, b: Tensor, product: Tensor) -> float:
    """The relative error against float64, on evenly spaced rows."""
    rows = slice(None, None, max(1, len(a) // _CHECKED_ROWS))
    return relative_error(product[rows], a[rows].double() @ b.double())


def describe_product(a: Tensor, b: Tensor, settings: Mapping[str, Any]) -> tuple[str, float]:
    """The route that these settings take, and its true error."""
    product, info = matmul(a, b, return_info=True, **settings)
    return f"{info.route}, {info.method}, k = {info.k}" if info.k else info.route, true_error(a, b, product)


def memory_in_operands(a: Tensor, b: Tensor, settings: Mapping[str, Any]) -> float:
    """How far a product raises the resident memory, its result included, in units of one operand."""
    with PeakMemory() as memory:
        matmul(a, b, **settings)
    return memory.growth / a.nbytes


def published_layer(rows: Tensor, weight: Tensor, s: float) -> Product:
    """The published layer's call, with the weight's side already fitted."""
    settings = ("svd", component_count(s, len(weight)), 1, 0)
    state = online.fit_weight(weight, *settings)
    return partial(online.apply_weight, rows, state, torch.zeros(weight.shape[1]), *settings)


def samples_needed(a: Tensor, b: Tensor, tolerance: float) -> int:
    """How many sampled outer products give that root-mean-square error."""
    outer_norms = float((a.double().norm(dim=0) * b.double().norm(dim=1)).sum())
    return max(1, round((outer_norms**2 / float((a @ b).double().norm()) ** 2 - 1) / tolerance**2))


def crossover(speedups: Mapping[int, float]) -> int | None:
    """The least size from which every measured speed-up is above one."""
    last_loss = max((size for size, speedup in speedups.items() if speedup <= 1), default=0)
    return min((size for size in speedups if size > last_loss), default=None)
