"""Seeded products that try to make `matmul` miss its tolerance without a warning."""

import math
import random
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from studies.paper.matrices import SYNTHETIC, make_pair
from torchapprox import decompose, matmul
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.products import costs, multiply, routes
from torchapprox.products.batches import batched_product
from torchapprox.products.outcome import ProductOutcome

Factors = tuple[Tensor, Tensor]

_KINDS = [*SYNTHETIC, "student", "lognormal", "low rank", "banded", "outlier", "circulant"]
_DTYPES = [torch.float32] * 7 + [torch.bfloat16, torch.float16, torch.float64]
_TIGHTEST_CONFIRMED = 1e-15  # below this, double precision's rounding lies within the check's margin
_HAS_LONG_DOUBLE = np.finfo(np.longdouble).eps < np.finfo(np.float64).eps


@contextmanager
def priced_as_large() -> Iterator[None]:
    """Price small products as if each side were 16 times longer, so that they take a large one's routes."""

    def larger(shape: tuple[int, int, int], device: torch.device) -> costs.Costs:
        return costs.Costs((16 * shape[0], 16 * shape[1], 16 * shape[2]), device)

    with mock.patch.object(routes, "Costs", larger):
        yield


def circulant(size: int) -> Tensor:
    steps = torch.arange(size)
    return torch.randn(size)[(steps - steps[:, None]) % size]


def low_rank(size: int, rank: int) -> Tensor:
    return torch.randn(size, rank) @ torch.randn(rank, size)


def cancelling(size: int, remainder: float) -> Factors:
    """Factors for which the two halves of each sum cancel, apart from a small remainder."""
    half, other = torch.rand(size, size // 2), torch.rand(size // 2, size)
    return torch.cat([half, half], 1), torch.cat([other, remainder * torch.randn_like(other) - other])


def absorbing(size: int, large: float) -> Factors:
    """Each sum's first and last terms are large and cancel, so rounding loses the terms between them.

    A sketch loses the same terms, which could hide the error from the check.
    """
    a, b = torch.rand(size, size), torch.rand(size, size)
    a[:, 0], a[:, -1], b[0], b[-1] = large, large, large, -large
    return a, b


def _factor(size: int, chance: random.Random) -> Tensor:
    kind = chance.choice(_KINDS)
    if kind == "student":
        return torch.distributions.StudentT(chance.choice([1.0, 2.0, 3.0])).sample((size, size))
    if kind == "lognormal":
        return (torch.randn(size, size) * chance.choice([1, 3])).exp()
    if kind == "low rank":
        return low_rank(size, chance.randint(1, 40)) + chance.choice([0, 0.01, 0.3]) * torch.randn(size, size)
    if kind == "banded":
        return torch.randn(size, size).triu(-3).tril(5) + chance.choice([0, 0.003]) * torch.randn(size, size)
    if kind == "outlier":
        matrix = torch.rand(size, size)
        matrix[chance.randrange(size), chance.randrange(size)] = 10 ** chance.uniform(1, 5)
        return matrix
    if kind == "circulant":
        return circulant(size) + chance.choice([0, 0.05]) * torch.randn(size, size)
    return make_pair(kind, "general", size, chance.randrange(10**6))[0]


def _factors(chance: random.Random) -> Factors:
    size = chance.choice([24, 127, 160, 193, 256])
    a, b = _factor(size, chance), _factor(size, chance)
    spread = 10 ** (chance.uniform(0, 3) * torch.randn(size)).clamp(-6, 6)
    unit = torch.nn.functional.normalize(a - a.mean(1, keepdim=True), dim=1)
    heavy = torch.eye(size) * 2.0 ** chance.randint(3, 12)
    rows = chance.choice([1, 4, size // 3])

    def stack(matrix: Tensor) -> Tensor:
        return matrix[: size - size % rows].reshape(-1, rows, size)

    forms: list[Callable[[], Factors]] = [
        lambda: (a, b),
        lambda: (a[: size // 2], b[:, size // 3 :]),
        lambda: (a, a.T),
        lambda: (a, a),
        lambda: (unit, unit.T),
        lambda: (a + heavy, b + heavy),
        lambda: (a * spread, b / spread[:, None]),
        lambda: (a * spread[:, None], b * spread),
        lambda: (a * 1e20, b * 1e-22),
        lambda: (a - a.mean(1, keepdim=True), b + 100 * b.abs().mean()),
        lambda: (torch.complex(a, b), torch.complex(b, a.T)),
        lambda: cancelling(2 * (size // 2), 10 ** chance.uniform(-5, 0)),
        lambda: absorbing(size, 10 ** chance.uniform(1, 5)),
        lambda: (stack(a * spread[:, None] ** chance.choice([0, 1])), b),
        lambda: (a, stack(b).mT),
        lambda: (stack(a)[:8], stack(b)[:8].mT),
    ]
    left, right = chance.choice(forms)()
    dtype = chance.choice(_DTYPES)
    if left.is_complex():
        dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
    if not (left.to(dtype).isfinite().all() and right.to(dtype).isfinite().all()):
        dtype = torch.bfloat16
    return left.to(dtype), right.to(dtype)


def true_error(a: Tensor, b: Tensor, product: Tensor, tol: float) -> float:
    """The largest relative error of any matrix, against double precision, or numpy's long double."""
    left, right, found = (x.to(torch.promote_types(x.dtype, torch.float64)).numpy() for x in (a, b, product))
    truth = left @ right
    with np.errstate(all="ignore"):
        doubt = 1e-14 * _norms(abs(left) @ abs(right))
        if (doubt > 0.01 * tol * _norms(truth)).any():
            truth = left.astype(np.result_type(left, np.longdouble)) @ right
        gaps = _norms(found - truth)
        errors = np.where(gaps == 0, 0, gaps / _norms(truth))
    return float(np.nan_to_num(errors, nan=math.inf, posinf=math.inf).max())


def rational_error(a: Tensor, b: Tensor, product: Tensor) -> float:
    """The same for real matrices, with no rounding at all. It is slow."""
    left, right, found = (np.frompyfunc(Fraction, 1, 1)(x.numpy()) for x in (a, b, product))
    truth = left @ right
    return float((_norms((found - truth).astype(float)) / _norms(truth.astype(float))).max())


def _norms(matrices: Any) -> Any:
    return np.sqrt((abs(matrices) ** 2).sum((-2, -1)))


@dataclass
class Summary:
    routes: Counter[str] = field(default_factory=Counter)
    warned: int = 0
    silent_misses: list[int] = field(default_factory=list)  # seeds
    needless_warnings: list[int] = field(default_factory=list)  # seeds whose error was under half of tol
    closest: float = 0.0  # the largest error of an approximate route, over its tolerance


def run(seeds: Iterable[int]) -> Summary:
    summary = Summary()
    for seed in seeds:
        route, error, tol, warned = trial(seed)
        share = error / tol
        summary.routes[route] += 1
        summary.warned += warned
        if share > 1 and not warned:
            summary.silent_misses.append(seed)
        if share < 0.5 and warned and tol > _TIGHTEST_CONFIRMED:
            summary.needless_warnings.append(seed)
        if route != "exact" and not warned:
            summary.closest = max(summary.closest, share)
    return summary


def trial(seed: int) -> tuple[str, float, float, bool]:
    """The route, the true error, the tolerance, and whether a warning came."""
    torch.manual_seed(seed)
    chance = random.Random(seed)
    a, b = _factors(chance)
    rounding = math.log10(
        torch.finfo(a.dtype).eps if _HAS_LONG_DOUBLE else max(torch.finfo(a.dtype).eps, 1e-7)
    )
    tight = chance.random() < 0.3
    tol = 10 ** (chance.uniform(rounding - 1, min(rounding + 2, -1)) if tight else chance.uniform(-3, -0.7))
    method = chance.choice([None] * 20 + list(TRUNCATIONS))
    operands: list[Any] = [a, b]
    for place in range(2):
        if operands[place].dim() == 2 and chance.random() < 0.1:
            kind = method or chance.choice(list(TRUNCATIONS))
            operands[place] = decompose(operands[place], kind, k=chance.randint(1, 24))
    with ExitStack() as contexts:
        if chance.random() < 0.8:
            contexts.enter_context(priced_as_large())
        caught = contexts.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")

        # `return_info` would make the check more precise than usual, so the route is recorded by a spy.
        spy = contexts.enter_context(mock.patch.object(multiply, "batched_product", _Recorded()))
        product = matmul(*operands, tol=tol, method=method, seed=seed)
    warned = any("tol=" in str(warning.message) for warning in caught)
    error = true_error(a, b, product, tol)
    if tol < error < math.inf and not warned and a.dtype == torch.float64:
        error = rational_error(a, b, product)  # where terms cancel, long double can be the one that is wrong
    return spy.route, error, tol, warned


class _Recorded:
    route = ""

    def __call__(self, *arguments: Any) -> ProductOutcome:
        outcome = batched_product(*arguments)
        self.route = Counter(info.route for info in outcome.infos).most_common()[0][0]
        return outcome
