import pytest
import torch
from safetensors.torch import load, save
from torch.utils.flop_counter import FlopCounterMode

from torchapprox.decompositions.base import Options
from torchapprox.decompositions.randomness import gaussian
from torchapprox.decompositions.registry import METHODS, TRUNCATIONS, component_count
from torchapprox.nn import online
from torchapprox.products.first_order import first_order

every_method = pytest.mark.parametrize("method", METHODS)
every_decomposition = pytest.mark.parametrize("method", TRUNCATIONS)


def error(found, expected):
    return float((found.double() - expected.double()).norm() / expected.double().norm())


@every_method
@pytest.mark.parametrize("shape", [(1, 1), (7, 33), (65, 48), (64, 64)])
def test_state_follows_its_spec_and_survives_saving(method, shape):
    weight = torch.randn(shape[::-1]).T
    settings = (method, 5, 1)
    state = load(save(online.fit_weight(weight, *settings, seed=0)))
    assert {name: (tuple(t.shape), t.dtype) for name, t in state.items()} == online.state_spec(
        shape, method, 5
    )
    online.check_indices(state, shape, method, 5)
    torch.testing.assert_close(online.dense_weight(state, shape, method, 5), weight)
    for count in (0, 1, 70):
        assert online.apply_weight(torch.randn(count, shape[0]), state, None, *settings, 0).shape == (
            count,
            shape[1],
        )


@every_decomposition
@pytest.mark.parametrize("order", [0, 1])
def test_layer_is_the_papers_formula(method, order):
    rows, weight, bias = torch.rand(90, 40), torch.randn(40, 56), torch.randn(56)
    kept_rows = TRUNCATIONS[method].fit(rows, 6, Options("left", 3)).dense().double()
    kept_weight = TRUNCATIONS[method].fit(weight, 6, Options("right", 3)).dense().double()
    expected = kept_rows @ kept_weight
    if order:
        expected = kept_rows @ weight.double() + (rows - kept_rows) @ kept_weight
    state = online.fit_weight(weight, method, 6, order, 3)
    assert error(online.apply_weight(rows, state, bias, method, 6, order, 3), expected + bias) < 1e-5


def test_all_rows_share_one_basis():
    rows, weight = torch.randn(9000, 64), torch.randn(64, 48)
    state = online.fit_weight(weight, "svd", 8, 1, 0)
    basis = torch.linalg.qr(rows.double() @ gaussian(64, 8, rows.double(), 0, "left range")).Q
    kept = (state["columns"] @ state["rows"]).double()
    expected = rows.double() @ kept + basis @ (basis.T @ rows.double() @ (weight - kept))
    assert error(online.apply_weight(rows, state, None, "svd", 8, 1, 0), expected) < 1e-5


@every_decomposition
def test_int8_residue_restores_what_first_order_drops(method):
    rows, weight = torch.randn(100, 128), torch.randn(128, 96)
    state = online.fit_weight(weight, method, 4, 1, 0)
    assert error(online.apply_weight(rows, state, None, method, 4, 1, 0), rows @ weight) > 0.5
    assert (
        error(online.apply_weight(rows, state, None, method, 4, 1, 0, residue="int8"), rows @ weight) < 0.02
    )


@every_method
def test_a_broken_row_spoils_only_itself(method):
    rows, weight = torch.rand(30, 16), torch.rand(16, 24)
    rows[3, 2], rows[7, 0] = torch.nan, torch.inf
    out = online.apply_weight(rows, online.fit_weight(weight, method, 4, 1, 0), None, method, 4, 1, 0)
    assert torch.equal(out.isfinite(), (rows @ weight).isfinite())


@every_method
@pytest.mark.parametrize(("row_scale", "weight_scale"), [(2.0**100, 1), (2.0**-100, 2.0**90), (0, 1), (1, 0)])
def test_extreme_scales(method, row_scale, weight_scale):
    rows, weight, bias = torch.rand(30, 16), torch.rand(16, 24), torch.rand(24) * 2.0**-10

    def layer(rows, weight, bias):
        return online.apply_weight(rows, online.fit_weight(weight, method, 4, 1, 0), bias, method, 4, 1, 0)

    expected = layer(rows, weight, None).double() * row_scale * weight_scale + bias
    assert error(layer(rows * row_scale, weight * weight_scale, bias), expected) < 1e-5


@every_method
def test_gradient_is_the_exact_layers(method):
    rows, weight = torch.rand(30, 16, requires_grad=True), torch.rand(16, 24)
    bias, grad = torch.rand(24, requires_grad=True), torch.randn(30, 24)
    online.apply_weight(rows, online.fit_weight(weight, method, 4, 1, 0), bias, method, 4, 1, 0).backward(
        grad
    )
    torch.testing.assert_close(rows.grad, grad @ weight.T)
    torch.testing.assert_close(bias.grad, grad.sum(0))


@every_method
def test_traces_whole(method):
    rows, state = (
        torch.rand(30, 16, requires_grad=True),
        online.fit_weight(torch.rand(16, 24), method, 4, 1, 0),
    )

    def layer(rows):
        return online.apply_weight(rows, state, None, method, 4, 1, 0)

    assert torch.equal(torch.compile(layer, fullgraph=True, backend="aot_eager")(rows), layer(rows))


@pytest.mark.parametrize(
    ("method", "name"), [("cycle", "labels"), ("circulant", "labels"), ("sfft", "positions")]
)
@pytest.mark.parametrize("index", [-1, 10_000])
def test_damaged_indices_are_rejected(method, name, index):
    state = online.fit_weight(torch.rand(16, 24), method, 4, 1, 0)
    state[name].view(-1)[0] = index
    with pytest.raises(ValueError, match=f"{name} has an index out of range"):
        online.check_indices(state, (16, 24), method, 4)


def test_arithmetic_share_counts_the_products_that_run():
    rows, weight = torch.rand(400, 256).double(), torch.rand(256, 512).double()
    right = TRUNCATIONS["svd"].fit(weight, 10, Options())
    with FlopCounterMode(display=False) as counter:
        first_order(TRUNCATIONS["svd"].fit(rows, 10, Options("left")), right)
    counted = counter.get_total_flops() / (2 * 400 * 256 * 512)
    once_a_call = 10 / 400  # the k rows of the input's fit, times the weight
    assert online.arithmetic_share(256, 512, "svd", 10) + once_a_call == pytest.approx(counted, rel=0.02)


@pytest.mark.parametrize(
    ("s", "inner", "k"), [(1, 4096, 12), (10, 2048, 110), (1, 700, 10), (99, 64, 64), (1, 1, 1)]
)
def test_component_count(s, inner, k):
    assert component_count(s, inner) == k
