"""What every registered decomposition must do."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchapprox.decompositions.base import Options
from torchapprox.decompositions.registry import TRUNCATIONS

every_method = pytest.mark.parametrize("truncation", TRUNCATIONS.values(), ids=TRUNCATIONS)
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
options = st.builds(
    Options, st.sampled_from(["left", "right"]), along=st.sampled_from([None, "rows", "columns"])
)
sizes = st.integers(1, 41)


def draw(rows, columns, dtype, layout="plain"):
    generator = torch.Generator().manual_seed(rows * 1000 + columns)
    if layout == "transposed":
        return torch.randn(columns, rows, dtype=dtype, generator=generator).T
    if layout == "sliced":
        return torch.randn(rows + 1, 2 * columns + 1, dtype=dtype, generator=generator)[1:, 1::2]
    return torch.randn(rows, columns, dtype=dtype, generator=generator)


def assert_near(found, expected):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert (found - expected).norm() <= 200 * torch.finfo(found.dtype).eps * max(expected.norm(), 1)


@every_method
@given(
    sizes, sizes, sizes, st.sampled_from(DTYPES), st.sampled_from(["plain", "transposed", "sliced"]), options
)
def test_products_agree_with_the_dense_form(truncation, rows, columns, k, dtype, layout, options):
    matrix = draw(rows, columns, dtype, layout)
    before = matrix.clone()
    fit = truncation.fit(matrix, k // 3 + 1, options)
    dense = fit.dense()
    right, left = draw(columns, 5, dtype, layout), draw(7, rows, dtype, layout)
    assert_near(fit.left_product(right), dense @ right)
    assert_near(fit.right_product(left), left @ dense)
    assert_near(dense + fit.residue(), matrix)
    assert torch.equal(matrix, before)


@every_method
@pytest.mark.parametrize("shape", [(700, 700), (1031, 523), (300, 1300)])
@pytest.mark.parametrize("side", ["left", "right"])
def test_products_agree_across_several_blocks(truncation, shape, side):
    matrix = draw(*shape, torch.float32)
    fit = truncation.fit(matrix, 9, Options(side))
    dense = fit.dense()
    right, left = draw(shape[1], 530, torch.float32), draw(530, shape[0], torch.float32)
    assert_near(fit.left_product(right), dense @ right)
    assert_near(fit.right_product(left), left @ dense)
    assert fit.residue_norm() == pytest.approx(float((matrix - dense).double().norm()), rel=1e-5)
    assert abs(((matrix - dense).double() * dense).sum()) < 1e-6 * matrix.numel()


@every_method
@given(sizes, sizes, st.integers(1, 12), st.sampled_from(DTYPES[1::2]), options)
def test_residue_is_orthogonal_and_matches_the_curve(truncation, rows, columns, k, dtype, options):
    matrix = draw(rows, columns, dtype)
    fit = truncation.fit(matrix, k, options)
    energy = float(matrix.norm() ** 2)
    assert fit.residue_norm() ** 2 + float(fit.dense().norm() ** 2) == pytest.approx(energy)
    shares = truncation.residue_shares(matrix, k, options)
    assert len(shares) == k + 1
    assert shares[0] == pytest.approx(1)
    assert (shares.diff() <= 1e-12).all()
    assert float(shares[k]) == pytest.approx(fit.residue_norm() ** 2 / energy, abs=1e-9)


@every_method
@given(sizes, sizes, st.sampled_from(DTYPES), options)
def test_all_components_give_the_matrix_back(truncation, rows, columns, dtype, options):
    matrix = draw(rows, columns, dtype)
    assert_near(truncation.fit(matrix, 100, options).dense(), matrix)


@every_method
def test_zero_matrix(truncation):
    fit = truncation.fit(torch.zeros(20, 31), 3, Options())
    assert fit.residue_norm() == 0
    assert not fit.left_product(torch.ones(31, 4)).any()
    assert not truncation.residue_shares(fit.matrix, 3, Options(), sample=8).any()


@every_method
@given(sizes, sizes, st.integers(1, 50))
def test_state_follows_its_layout_and_restores(truncation, rows, columns, k):
    fit = truncation.fit(draw(rows, columns, torch.float32), k, Options())
    state, layout = fit.state(), truncation.layout((rows, columns), k)
    assert {name: tuple(tensor.shape) for name, tensor in state.items()} == {
        name: stored.shape for name, stored in layout.items()
    }
    restored = truncation.restore(state, (rows, columns), k)
    assert_near(restored.dense(), fit.dense())
    assert_near(restored.matrix, fit.matrix)


@every_method
def test_a_sample_predicts_the_residue(truncation):
    matrix = torch.rand(300, 300) + 10 * torch.eye(300)
    whole = truncation.residue_shares(matrix, 8, Options("left"))
    torch.testing.assert_close(
        truncation.residue_shares(matrix, 8, Options("left"), 64), whole, rtol=0.15, atol=0
    )


@every_method
def test_costs_grow_with_the_size(truncation):
    for cost in (truncation.fit_cost, truncation.product_cost):
        assert 0 < sum(cost(1024, 4)) <= sum(cost(1024, 40))
