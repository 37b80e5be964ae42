import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from studies.paper.matrices import make_pair, relative_error

from torchapprox.decompositions import decompose
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.products import estimates, matmul

SIZE = 300


def split(a, b, method, k=20):
    """Both decompositions, the first-order product, its relative error and the residue product's norm."""
    left, right = decompose(a, method, k=k, side="left"), decompose(b, method, k=k)
    product, exact = matmul(left, right), a.double() @ b.double()
    return left, right, product, relative_error(product, exact), float((product - exact).norm())


def pair(left, right):
    a, b = make_pair(left, left if right == "transpose" else right, SIZE, seed=0)
    return a, a.T if right == "transpose" else b


@pytest.mark.parametrize(
    ("entries", "draw"),
    [
        ("uniform", torch.rand),
        ("normal", torch.randn),
        ("lognormal", lambda *shape: torch.randn(shape).exp()),
        ("rademacher", lambda *shape: torch.randn(shape).sign()),
        ("student_t", lambda *shape: torch.distributions.StudentT(3.0).sample(shape)),
    ],
)
def test_front_constants(entries, draw):
    a, b = draw(200, 1000), draw(1000, 200)
    measured = float((a @ b).norm() / (a.norm() * b.norm()))
    assert estimates.front_constant(entries, 1000) == pytest.approx(measured, rel=0.03)


@pytest.mark.parametrize("method", ["circulant", "sfft", "fourier"])
def test_estimates_are_close_on_independent_factors(method):
    left, right, product, error, _ = split(*pair("general", "general"), method, k=8)
    assert estimates.a_priori_error(left, right, "uniform") == pytest.approx(error, rel=0.06)
    assert estimates.posterior_error(left, right, product) == pytest.approx(error, rel=0.06)


def test_posterior_estimate_is_too_low_on_correlated_residues():
    left, right, product, error, _ = split(*pair("type2", "transpose"), "svd")
    assert estimates.posterior_error(left, right, product) < error / 2


@pytest.mark.parametrize("method", ["svd", "circulant"])
@pytest.mark.parametrize(
    "names",
    [("general", "toeplitz"), ("type1", "type1"), ("type2", "transpose"), ("kappa", "kappa")],
    ids=str,
)
def test_bounds_and_sketches_hold_everywhere(method, names):
    a, b = pair(*names)
    left, right, product, error, norm = split(a, b, method)
    rigorous = estimates.svd_bound(left, right, iterations=None)
    assert norm <= estimates.svd_bound(left, right) == pytest.approx(rigorous, rel=0.03)
    assert norm <= estimates.circulant_bound(left, right)
    assert estimates.sketched_error(a, b, product) == pytest.approx(error, rel=0.25)
    assert estimates.sketched_residue_error(left, right, probes=256) == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("form", ["modes", "two_norm"])
def test_circulant_estimate_is_no_bound(form):
    left, right, *_, norm = split(*pair("general", "general"), "circulant")
    assert norm < estimates.circulant_estimate(left, right, form) < 2.5 * norm
    left, right, *_, norm = split(*pair("type2", "transpose"), "circulant")
    assert estimates.circulant_estimate(left, right, form) < norm


@pytest.mark.parametrize("method", [*TRUNCATIONS, ("svd", "circulant")])
def test_error_curve_follows_the_error(method):
    a, b = pair("type3", "gaussian")
    curve = estimates.error_curve(a, b, method, 120)
    assert len(curve) == 121
    for k in (4, 40, 120):
        assert float(curve[k]) == pytest.approx(
            relative_error(matmul(a, b, method=method, k=k), a @ b), rel=0.2
        )


def test_bounds_are_in_the_callers_units():
    a, b = pair("general", "general")
    plain, large = split(a, b, "circulant"), split(a * 2.0**60, b, "circulant")
    assert estimates.svd_bound(*large[:2]) == pytest.approx(
        estimates.svd_bound(*plain[:2]) * 2.0**60, rel=1e-3
    )
    assert estimates.posterior_error(*large[:3]) == pytest.approx(
        estimates.posterior_error(*plain[:3]), rel=1e-3
    )


def test_bad_arguments_are_named():
    a, wide = torch.rand(8, 8), decompose(torch.rand(8, 12))
    with pytest.raises(TypeError, match="left must be a result of decompose"):
        estimates.svd_bound(a, wide)
    with pytest.raises(ValueError, match="must be square"):
        estimates.circulant_bound(decompose(a), wide)
    with pytest.raises(ValueError, match="product must have the shape"):
        estimates.sketched_error(a, wide, a)
    with pytest.raises(ValueError, match="entries must be one of"):
        estimates.a_priori_error(decompose(a), wide, "cauchy")
    with pytest.raises(ValueError, match="b holds NaN"):
        estimates.error_curve(a, a * torch.nan, "svd", 3)


def test_circulant_bound_holds_where_the_papers_formula_fails():
    a = torch.zeros(512, 512)
    a[:, 0] = 1
    left, right, *_, norm = split(a, a.T, "circulant", k=4)
    assert estimates.circulant_estimate(left, right, "one_norm") < norm / 2
    assert norm <= estimates.circulant_bound(left, right) < 1.1 * norm


@given(
    st.sampled_from(list(TRUNCATIONS)),
    st.integers(4, 30),
    st.sampled_from([0.02, 0.2, 1]),
    st.sampled_from([torch.float32, torch.complex128]),
)
def test_circulant_bound_is_a_bound(method, size, density, dtype):
    a = (torch.rand(size, size, dtype=dtype) + 1) * (torch.rand(size) < density)
    left, right = decompose(a, method, k=2, side="left"), decompose(a.mH, method, k=2)
    assert (left.residue() @ right.residue()).norm() <= estimates.circulant_bound(left, right)


@pytest.mark.parametrize(
    "name",
    [
        "a_priori_error",
        "posterior_error",
        "svd_bound",
        "circulant_bound",
        "circulant_estimate",
        "sketched_residue_error",
    ],
)
def test_documented_and_released_names_both_work(name):
    left, right, product, *_ = split(torch.rand(30, 30), torch.randn(30, 30), "circulant", k=3)
    function, rest = getattr(estimates, name), {"product": product} if name == "posterior_error" else {}
    expected = function(left, right, **rest)
    assert function(left=left, right=right, **rest) == function(a=left, b=right, **rest) == expected
    with pytest.raises(TypeError):
        function(left, right, a=left, **rest)
