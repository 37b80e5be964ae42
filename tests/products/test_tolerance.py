import collections
import math

import pytest
import scipy.stats
import torch
from studies import stress
from studies.paper.matrices import make_pair, read_matrix_market, read_photograph, relative_error
from studies.stress import absorbing, cancelling, circulant, low_rank

from torchapprox import ops
from torchapprox.decompositions import decompose
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.products import estimates, matmul
from torchapprox.products.sketch import PROBES, WORST_SHORTFALL, sketched_norms

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
needs_int8 = pytest.mark.skipif(not ops.has_quick_int8("cpu"), reason="the int8 route needs a native kernel")


def run(a, b, tol, **settings):
    product, info = matmul(a, b, tol=tol, return_info=True, **settings)
    double = torch.promote_types(a.dtype, torch.float64)
    error = relative_error(product, a.to(double) @ b.to(double))
    assert error <= tol, info
    return error, info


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


def test_decomposed_operands_are_checked_too(priced_as_large):
    a, b = torch.rand(200, 200), torch.rand(200, 200)
    left, right = decompose(a, k=8, side="left"), decompose(b, k=8)
    assert matmul(left, right, tol=0.2, return_info=True)[1].route == "first_order"
    assert relative_error(matmul(left, right, tol=1e-3), a @ b) < 1e-3


@needs_int8
def test_a_large_mean_is_taken_out_before_rounding(priced_as_large):
    info = run(torch.rand(256, 256), torch.randn(256, 256), 0.025)[1]
    assert (info.route, info.method) == ("int8", "svd")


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


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_heavy_diagonal_that_rounds_well_hides_nothing(dtype):
    x = torch.nn.functional.normalize(torch.randn(1536, 512), dim=1).to(dtype)
    tol = 5e-4 * torch.finfo(dtype).eps / torch.finfo(torch.bfloat16).eps
    with pytest.warns(RuntimeWarning, match="out of reach"):
        product, info = matmul(x, x.T, tol=tol, return_info=True)
    error = relative_error(product, x.double() @ x.double().T)
    assert tol < error == pytest.approx(info.estimated_error, rel=0.01)
    assert run(x, x.T, 1.05 * error)[0] == error


@pytest.mark.parametrize("size", [8, 200, 600])
@pytest.mark.parametrize(
    ("dtype", "scale"), [(torch.float16, 500), (torch.float32, 1e20), (torch.float64, 1e160)]
)
def test_overflow_and_underflow_are_warned_of(size, dtype, scale):
    a, b = (torch.rand(size, size, dtype=dtype) for _ in range(2))
    with pytest.warns(RuntimeWarning, match="the product overflows"):
        matmul(a * scale, b * scale)
    with pytest.warns(RuntimeWarning, match="out of reach"):
        matmul(a * scale**-1.6, b * scale**-1.6)


@pytest.mark.parametrize("size", [30, 200])
def test_sums_that_overflow_on_the_way_are_taken_again(size):
    a, b = cancelling(size, 1e-3)
    assert not ((a * 2e19) @ (b * 2e19)).isfinite().all()
    run(a * 2e19, b * 2e19, 1e-4)


@pytest.mark.parametrize("size", [40, 256])
def test_terms_that_a_large_one_absorbs_are_missed(size):
    a, b = absorbing(size, 3e4)
    assert relative_error(a @ b, a.double() @ b.double()) > 0.1
    run(a, b, 0.05)


@pytest.mark.parametrize("size", [30, 200])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_cancellation_in_double_precision(size, dtype):
    half, other, rest = (torch.randint(1 << 40, (size, size)).to(dtype) for _ in range(3))
    rest = (rest.real % 64).to(dtype)
    a, b, truth = (
        torch.cat([half, half], 1),
        torch.cat([other, rest - other]),
        half @ rest,
    )  # with no rounding
    assert relative_error(a @ b, truth) > 1e-7
    assert estimates.sketched_error(a, b, a @ b) == pytest.approx(relative_error(a @ b, truth), rel=0.4)
    assert relative_error(matmul(a, b, tol=1e-7), truth) <= 1e-7


@pytest.mark.parametrize("size", [16, 512])
def test_an_exact_result_of_cancelling_terms_is_seen_to_be_exact(size):
    identity = torch.eye(size)
    a = identity.roll(1, 0) + identity.roll(-1, 0) - 2 * identity
    b = (torch.sin(2 * math.pi * torch.arange(size) / size) + 5)[:, None] * torch.ones(size)
    truth = a.double() @ b.double()
    for product in (truth.float(), a @ b, 1.001 * truth.float()):
        expected = pytest.approx(relative_error(product, truth), rel=0.6, abs=1e-9)
        assert estimates.sketched_error(a, b, product) == expected
    for settings in ({}, {"tol": 1e-6}, {"method": "cycle", "k": 3}):
        product, info = matmul(a, b, return_info=True, **settings)
        assert info.estimated_error == pytest.approx(relative_error(product, truth), rel=0.6, abs=1e-9)


@pytest.mark.parametrize("size", [8, 200])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_product_that_is_exactly_zero_meets_any_tolerance(size, dtype):
    identity = torch.eye(size, dtype=dtype)
    upper = torch.rand(size, size, dtype=dtype).triu(size // 2)
    for a, b in ((upper, upper), (identity - identity.roll(1, 0), torch.ones_like(identity))):
        assert not matmul(a, b, tol=1e-9).any()


@pytest.mark.parametrize("size", [64, 300])
def test_the_exact_products_estimate_is_its_own_error(size):
    error, info = run(torch.randn(size, size), torch.randn(size, size), 1e-3)
    assert info.estimated_error == pytest.approx(error, rel=0.1)


def test_margin_covers_an_error_in_one_direction():
    assert scipy.stats.chi2.cdf(PROBES / WORST_SHORTFALL, PROBES) < 1e-6


@pytest.mark.parametrize("spikes", [1, 2, 5])
@pytest.mark.parametrize("floor", [0, 0.3, 3])
def test_bound_holds_where_the_estimate_falls_short(spikes, floor):
    values = torch.cat([torch.full((spikes,), spikes**-0.5), torch.full((400,), floor / 20)])
    estimates, bounds = sketched_norms(
        torch.stack([values[:, None] * torch.randn(len(values), PROBES) for _ in range(500)])
    )
    assert estimates.min() < float(values.norm()) < bounds.min()


def test_stress():
    summary = stress.run(range(400))
    assert summary.silent_misses == []
    assert summary.needless_warnings == []
    assert summary.routes["first_order"] > 40 and summary.warned > 10
    assert summary.routes["int8"] > 10 or not ops.has_quick_int8("cpu")


def test_terms_that_cancel_beyond_long_double_are_judged_in_fractions():
    a, b = (each.double() for each in stress.absorbing(24, 3000.0))
    product = matmul(a, b, tol=2e-14)
    assert stress.rational_error(a, b, product) <= 2e-14 < stress.rational_error(a, b, a @ b)


def test_the_stress_test_sees_a_miss(monkeypatch):
    monkeypatch.setattr(
        stress, "matmul", lambda a, b, tol, **settings: matmul(a, b, tol=100 * tol, **settings)
    )
    assert stress.run(range(20)).silent_misses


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
