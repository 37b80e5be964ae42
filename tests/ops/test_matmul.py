import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchapprox.ops import exact_matmul, int8_matmul
from torchapprox.ops.matrix import matmul
from torchapprox.ops.runtime import native


def strided(rows, columns, form):
    if form == "transposed":
        return torch.randn(columns, rows).T
    return torch.randn(rows, 2 * columns)[:, ::2] if form == "stepped" else torch.randn(rows, columns)


forms = st.sampled_from(["dense", "transposed", "stepped"])


@given(st.integers(0, 20), st.integers(0, 300), st.integers(0, 100), forms, forms)
def test_int8_is_near_float64(kernel, count, inner, outer, left_form, right_form):
    a, b = strided(count, inner, left_form), strided(inner, outer, right_form)
    found = int8_matmul(a, b)
    reach = a.norm(dim=1)[:, None] * b.norm(dim=0) / max(inner, 1) ** 0.5
    exact = a.double() @ b.double()
    assert ((found - exact).abs() <= 0.08 * reach + 1e-5).all()


@pytest.mark.parametrize("form", ["dense", "transposed", "stepped"])
@pytest.mark.parametrize("sizes", [(31, 33, 65), (50, 700, 301), (9, 2048, 130)])
def test_int8_matches_its_reference(native_kernel, sizes, form):
    a, b = strided(*sizes[:2], form), strided(*sizes[1:], form)
    with native.using_kernel("torch"):
        reference = int8_matmul(a, b)
    # A value at a rounding tie moves its row or column by one code; the rest agree to float32 rounding.
    gaps = (int8_matmul(a, b) - reference).abs() / sizes[1] ** 0.5
    assert gaps.quantile(0.75) < 2e-6
    assert gaps.max() < 0.2 / sizes[1] ** 0.5


def test_int8_error_on_gaussian_factors(kernel):
    a, b = torch.randn(64, 2048), torch.randn(2048, 200)
    assert 0.005 < (int8_matmul(a, b) - a @ b).norm() / (a @ b).norm() < 0.015


def test_int8_confines_nan_to_its_row_and_column(kernel):
    a, b = torch.randn(9, 70), torch.randn(70, 20)
    a[2, 5], b[60, 7] = torch.inf, torch.nan
    assert torch.equal(int8_matmul(a, b).isfinite(), (a @ b).isfinite())


def test_int8_splits_an_inner_dimension_that_would_overflow(kernel):
    row = torch.randn(1, 3_000_000)
    assert int8_matmul(row, row.T).item() == pytest.approx(row.square().sum().item(), rel=1e-3)


def test_int8_rejects_mismatched_operands():
    with pytest.raises(ValueError, match="cannot multiply"):
        int8_matmul(torch.ones(2, 3), torch.ones(4, 2))


@pytest.mark.parametrize("onednn", [False, True])
@pytest.mark.parametrize("form", ["dense", "transposed", "stepped"])
def test_exact_on_either_library(monkeypatch, onednn, form):
    if onednn and not torch.backends.mkldnn.is_available():
        pytest.skip("this torch has no oneDNN")
    monkeypatch.setattr(matmul, "_onednn_is_quicker", lambda: onednn)
    a, b = strided(70, 90, form), strided(90, 65, form)
    torch.testing.assert_close(exact_matmul(a, b).double(), a.double() @ b.double(), rtol=0, atol=5e-5)


def test_int8_gives_the_same_bits_over_several_slabs(native_kernel):
    a, b = torch.randn(2101, 100), torch.randn(100, 37)
    found = int8_matmul(a, b)
    assert torch.equal(found, torch.cat([int8_matmul(some, b) for some in a.split(300)]))
    assert (found - a @ b).norm() < 0.02 * (a @ b).norm()
