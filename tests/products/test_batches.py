import math
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from studies import stress

import torchapprox as ta
from torchapprox.products.request import Request

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def errors(a, b, product):
    """Of each matrix."""
    truth = a.to(torch.complex128) @ b.to(torch.complex128)
    assert product.shape == truth.shape and product.is_contiguous()
    return ((product - truth).norm(dim=(-2, -1)) / truth.norm(dim=(-2, -1))).nan_to_num(0, math.inf)


@pytest.fixture
def products(monkeypatch):
    """The shapes of the products of two matrices that were taken."""
    shapes, answer = [], Request.answer
    monkeypatch.setattr(Request, "answer", lambda self, pair: shapes.append(pair.shape) or answer(self, pair))
    return shapes


@pytest.mark.parametrize("form", ["left", "right", "expanded", "decomposed left", "decomposed right"])
def test_a_batch_times_one_matrix_is_one_product(priced_as_large, products, form):
    batch, matrix = torch.rand(8, 8, 4, 256), torch.rand(256, 200)
    a, b = (matrix.T, batch.mT) if "right" in form else (batch, matrix)
    operands = [ta.decompose(x) if "decomposed" in form and x.dim() == 2 else x for x in (a, b)]
    if form == "expanded":
        operands[1] = matrix.expand(8, 8, -1, -1)
    product, info = ta.matmul(*operands, tol=0.1, return_info=True)
    assert products == [(256, 256, 200)]
    assert info.route != "exact"
    assert 0.1 >= errors(a, b, product).max() == pytest.approx(info.estimated_error, rel=0.5)


@pytest.mark.parametrize("odd", ["unlike", "faint", "vanishing", "cancelling", "zero"])
def test_each_matrix_of_a_stack_meets_the_tolerance(priced_as_large, odd):
    a, b = torch.rand(32, 8, 256) * 1e10, torch.rand(256, 256)
    b[128:] = b[:128] + 1e-5 * torch.rand(128, 256)
    noise = torch.randn(8, 256)
    a[5] = {
        "unlike": (noise - noise.mean(1, keepdim=True)) * 1e9,
        "faint": noise,
        "vanishing": noise * 1e-36,
        "cancelling": torch.cat([noise[:, :128], -noise[:, :128]], 1),
        "zero": 0 * noise,
    }[odd]
    found = errors(a, b, ta.matmul(a, b, tol=0.1, method="svd"))
    assert found.max() <= 0.1
    assert found.median() > 1e-4  # the others were not given up on


def test_a_broken_matrix_spoils_no_other(priced_as_large):
    a, b = stress.cancelling(256, 1e-6)
    a = a.view(4, 64, 256)
    a[2, 0, 0] = math.nan
    product, info = ta.matmul(a, b, tol=1e-4, return_info=True)
    assert torch.equal(product.isnan(), (a @ b).isnan()) and math.isnan(info.estimated_error)
    assert errors(a, b, product).max() <= 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64, torch.complex64])
@pytest.mark.parametrize("return_info", [False, True])
def test_small_products_go_straight_to_torch(products, dtype, return_info):
    a, b = torch.randn(2, 2000, 8, 8, dtype=dtype)
    a[7] = 0
    found = ta.matmul(a, b, return_info=return_info)
    product = found[0] if return_info else found
    assert products == []
    assert errors(a, b, product).max() <= 4 * torch.finfo(dtype).eps
    if return_info and dtype != torch.float64:
        assert found[1].estimated_error == pytest.approx(float(errors(a, b, product).max()), rel=1e-3)


def test_one_small_product_that_cancels_is_taken_again(products):
    a, b = torch.rand(2, 500, 8, 8)
    a[77], b[77] = stress.cancelling(8, 1e-6)
    a[3, 0, 0] = math.inf
    assert errors(a, b, a @ b)[77] > 0.01
    product = ta.matmul(a, b, tol=1e-3)
    assert products == []
    assert errors(a, b, product).max() <= 1e-3
    assert torch.equal(product[:77], (a @ b)[:77])


def test_a_lower_precision_for_torchs_products_is_not_trusted(monkeypatch):
    a, b = torch.rand(2, 10, 32, 32)
    exact = torch.Tensor.__matmul__

    def as_with_bfloat16_units(x, y):
        return exact(x.bfloat16().float(), y.bfloat16().float()) if x.dtype == torch.float32 else exact(x, y)

    monkeypatch.setattr(type(torch.backends.mkldnn), "matmul", SimpleNamespace(fp32_precision="bf16"))
    monkeypatch.setattr(torch.Tensor, "__matmul__", as_with_bfloat16_units)
    assert errors(a, b, ta.matmul(a, b, tol=1e-4)).max() <= 1e-4 < errors(a, b, a @ b).min()


@given(
    st.sampled_from(
        [((), (3,)), ((3,), ()), ((2, 1), (3,)), ((1,), (1, 1)), ((2, 3), (1, 1)), ((1, 1), (4,))]
    ),
    st.tuples(*[st.sampled_from([1, 5, 40, 150])] * 3),
    st.sampled_from([torch.float32, torch.float64, torch.complex64, torch.float16]),
    st.sampled_from([None, "svd", ("cycle", "sfft")]),
    st.booleans(),
    st.booleans(),
)
def test_any_shapes_and_strides(batches, sizes, dtype, method, transposed, return_info):
    a = torch.rand(*batches[0], sizes[0], 2 * sizes[1], dtype=dtype)[..., ::2]
    b = torch.rand(*batches[1], *sizes[1:], dtype=dtype)
    b = b.mH.contiguous().mH if transposed else b
    with stress.priced_as_large():
        found = ta.matmul(a, b, tol=0.05, method=method, return_info=return_info)
    assert errors(a, b, found[0] if return_info else found).max() <= 0.05
    assert not return_info or found[1].method in ("exact", method) or method is None
