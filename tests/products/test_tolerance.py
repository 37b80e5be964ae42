import collections
import math
import random

import pytest
import scipy.stats
import torch
from studies.paper.matrices import make_pair, read_matrix_market, read_photograph, relative_error

from torchapprox import ops
from torchapprox.decompositions import decompose
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.products import costs, matmul, routes
from torchapprox.products.sketch import PROBES, WORST_SHORTFALL, sketched_norm

needs_int8 = pytest.mark.skipif(not ops.has_quick_int8("cpu"), reason="the int8 route needs a native kernel")


@pytest.fixture
def priced_as_large(monkeypatch):
    """Price small products as if each side were 16 times longer, so that they take a large one's routes."""
    monkeypatch.setattr(
        routes, "Costs", lambda shape, device: costs.Costs(tuple(16 * n for n in shape), device)
    )


def run(a, b, tol, **settings):
    product, info = matmul(a, b, tol=tol, return_info=True, **settings)
    double = torch.promote_types(a.dtype, torch.float64)
    error = relative_error(product, a.to(double) @ b.to(double))
    assert error <= tol, info
    return error, info


def circulant(size):
    steps = torch.arange(size)
    return torch.randn(size)[(steps - steps[:, None]) % size]


def low_rank(size, rank):
    return torch.randn(size, rank) @ torch.randn(rank, size)


@pytest.mark.parametrize(
    ("make", "tol", "route", "method"),
    [
        (lambda n: torch.rand(n, n), 0.03, "first_order", "svd"),
        (lambda n: low_rank(n, 60), 1e-3, "first_order", "svd"),
        (lambda n: torch.randn(n, n).triu(-3).tril(3), 1e-3, "first_order", "cycle"),
        pytest.param(lambda n: torch.randn(n, n), 0.02, "int8", "int8", marks=needs_int8),
        (lambda n: torch.randn(n, n), 1e-3, "exact", "exact"),
    ],
)
def test_takes_the_cheapest_route_that_works(make, tol, route, method):
    error, info = run(make(1536), make(1536), tol)
    assert info.route == route
    assert method in info.method
    assert info.estimated_error == pytest.approx(error, rel=0.3, abs=2e-6)


def test_a_small_product_is_left_exact():
    assert run(torch.rand(100, 100), torch.rand(100, 100), 0.1)[1].route == "exact"


def test_one_structured_factor_is_enough(priced_as_large):
    assert run(torch.randn(256, 256), circulant(256), 1e-3)[1].method == ("svd", "circulant")


@needs_int8
def test_large_directions_are_taken_out_before_rounding(priced_as_large):
    a, b = (torch.randn(256, 256) + low_rank(256, 4) for _ in range(2))
    info = run(a, b, 0.009)[1]
    assert (info.route, info.method) == ("int8", "svd")
    assert run(a, b, 0.009, residue="drop")[1].route == "exact"


@pytest.mark.parametrize("method", [*TRUNCATIONS, ("svd", "sfft")])
def test_a_named_method_grows_until_it_meets_tol(method):
    kind = "kappa" if method == "cycle" else "general"
    loose, tight = (0.1, 1e-3) if method == "cycle" else (0.1, 0.025)
    a, b = make_pair(kind, kind, 200, seed=0)
    infos = [run(a, b, tol, method=method)[1] for tol in (loose, tight, 1e-5)]
    assert infos[0].method == infos[1].method == method
    assert infos[0].k < infos[1].k
    assert infos[2].route == "exact" or method == "cycle"


def test_decomposed_operands_are_checked_too():
    a, b = torch.rand(200, 200), torch.rand(200, 200)
    left, right = decompose(a, k=8, side="left"), decompose(b, k=8)
    assert matmul(left, right, tol=0.2, return_info=True)[1].route == "first_order"
    assert relative_error(matmul(left, right, tol=1e-3), a @ b) < 1e-3


@needs_int8
def test_a_large_mean_is_taken_out_before_rounding(priced_as_large):
    info = run(torch.rand(256, 256), torch.randn(256, 256), 0.025)[1]
    assert (info.route, info.method) == ("int8", "svd")


def cancelling(size, remainder):
    half, other = torch.rand(size, size // 2), torch.rand(size // 2, size)
    return torch.cat([half, half], 1), torch.cat([other, remainder * torch.randn_like(other) - other])


@pytest.mark.parametrize("remainder", [1e-2, 1e-4, 1e-6])
def test_cancellation_is_seen(priced_as_large, remainder):
    a, b = cancelling(256, remainder)
    assert relative_error(a @ b, a.double() @ b.double()) > 1e-7 / remainder
    run(a, b, 1e-4)


def test_rounding_the_result_counts():
    a, b = torch.rand(600, 600).bfloat16(), torch.rand(600, 600).bfloat16()
    with pytest.warns(RuntimeWarning, match="tol=0.0001 is out of reach in torch.bfloat16") as caught:
        product, info = matmul(a, b, tol=1e-4, return_info=True)
    assert caught[0].filename == __file__
    assert info.estimated_error == pytest.approx(relative_error(product, a.double() @ b.double()), rel=0.3)


def test_margin_covers_an_error_in_one_direction():
    assert scipy.stats.chi2.cdf(PROBES / WORST_SHORTFALL, PROBES) < 1e-6


@pytest.mark.parametrize("spikes", [1, 2, 5])
@pytest.mark.parametrize("floor", [0, 0.3, 3])
def test_bound_holds_where_the_estimate_falls_short(spikes, floor):
    values = torch.cat([torch.full((spikes,), spikes**-0.5), torch.full((400,), floor / 20)])
    measured = [sketched_norm(values[:, None] * torch.randn(len(values), PROBES)) for _ in range(500)]
    assert min(each.estimate for each in measured) < values.norm() < min(each.bound for each in measured)


def stress_factor(kind, size, chance):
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


KINDS = [
    "general",
    "gaussian",
    "symmetric",
    "toeplitz",
    "hankel",
    "block_toeplitz",
    "kappa",
    "type1",
    "type2",
]
KINDS += ["type3", "student", "lognormal", "low rank", "banded", "outlier", "circulant"]


def stress_pair(chance):
    size = chance.choice([127, 160, 193, 256])
    a, b = (stress_factor(chance.choice(KINDS), size, chance) for _ in range(2))
    spread = 10 ** (chance.uniform(0, 3) * torch.randn(size)).clamp(-6, 6)
    return chance.choice(
        [
            lambda: (a, b),
            lambda: (a[: size // 2], b[:, size // 3 :]),
            lambda: (a, a.T),
            lambda: (a, a),
            lambda: (a * spread, b / spread[:, None]),
            lambda: (a * spread[:, None], b * spread),
            lambda: (a * 1e20, b * 1e-22),
            lambda: (a - a.mean(1, keepdim=True), b + 100 * b.abs().mean()),
            lambda: (torch.complex(a, b), torch.complex(b, a.T)),
            lambda: (a.double(), b.double()),
            lambda: cancelling(2 * (size // 2), 10 ** chance.uniform(-5, 0)),
        ]
    )()


@pytest.mark.filterwarnings("error")
def test_stress(priced_as_large):
    taken, closest = collections.Counter(), 0
    for seed in range(1000):
        torch.manual_seed(seed)
        chance = random.Random(seed)
        tol = 10 ** chance.uniform(-3, -0.7)
        method = chance.choice([None] * 20 + list(TRUNCATIONS))
        error, info = run(*stress_pair(chance), tol, method=method, seed=seed)
        taken[info.route] += 1
        closest = max(closest, error / tol)
    print(f"{dict(taken)}; the largest error was {closest:.2f} of its tolerance")
    assert taken["first_order"] > 200
    assert taken["int8"] > 50 or not ops.has_quick_int8("cpu")


@pytest.mark.filterwarnings("error")
def test_stress_on_real_matrices(shared_data, priced_as_large):
    matrices = [read_matrix_market(path) for path in sorted((shared_data / "matrices").glob("*.mtx"))]
    matrices += [read_photograph(path, 400) for path in sorted((shared_data / "images").iterdir())]
    taken, closest = collections.Counter(), 0
    for matrix in matrices:
        a = matrix.to(torch.complex64 if matrix.is_complex() else torch.float32)
        exact = a.to(matrix.dtype) @ a.to(matrix.dtype).mH
        for seed, tol in enumerate(torch.logspace(-3, math.log10(0.2), 8).tolist()):
            product, info = matmul(a, a.mH, tol=tol, seed=seed, return_info=True)
            closest = max(closest, relative_error(product, exact) / tol)
            taken[info.route] += 1
    print(f"{dict(taken)}; the largest error was {closest:.2f} of its tolerance")
    assert closest <= 1
    assert taken["first_order"] > taken["exact"]
