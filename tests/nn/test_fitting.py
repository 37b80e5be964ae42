"""Calibration, shared bases, tolerances and the published layer."""

import pytest
import torch
from torch import nn

from torchapprox import ApproxConfig, ApproxLinear, ToleranceNotMet
from torchapprox.decompositions.registry import METHODS
from torchapprox.nn import RowStatistics
from torchapprox.ops.runtime import native


def error(layer, dense, rows):
    exact = rows.double() @ dense.weight.double().T
    return ((layer(rows) - exact).norm() / exact.norm()).item()


def spiky_rows(count, width=256):
    """Like a language model's: a few loud channels and one huge shared direction."""
    direction = torch.randn(width, generator=torch.Generator().manual_seed(5))
    rows = torch.randn(count, width) + 10 * torch.randn(count, 1) * direction
    rows[:, :3] *= 30
    return rows


@pytest.fixture
def dense():
    return nn.Linear(256, 300, bias=False)


def test_calibration_takes_out_the_huge_directions(dense):
    layer, fresh = ApproxLinear.from_linear(dense, calibration=spiky_rows(1024)), spiky_rows(200)
    assert error(layer, dense, fresh) < error(ApproxLinear.from_linear(dense), dense, fresh) / 10
    assert (layer.calibrated, layer.error_source) == (True, "held-out rows")
    assert layer.error == pytest.approx(error(layer, dense, fresh), rel=0.3)


@pytest.mark.parametrize("kind", ["one row", "eight rows", "dead channels", "zeros", "no rows"])
def test_poor_calibration_does_little_harm(dense, kind):
    rows = torch.randn({"one row": 1, "eight rows": 8, "no rows": 0}.get(kind, 300), 256)
    rows[:, : {"dead channels": 20, "zeros": 256}.get(kind, 0)] = 0
    layer, fresh = ApproxLinear.from_linear(dense, calibration=rows), torch.randn(200, 256)
    assert error(layer, dense, fresh) < 1.15 * error(ApproxLinear.from_linear(dense), dense, fresh)
    assert layer.calibrated == (kind not in ("zeros", "no rows"))


def test_the_basis_is_orthonormal_for_rank_one_data(dense):
    dense.weight.data = torch.randn(300, 1) * torch.randn(256)
    layer = ApproxLinear.from_linear(dense, calibration=torch.ones(50, 256))
    basis = layer.basis.view(torch.float32).transpose(0, 1).flatten(1)
    torch.testing.assert_close(basis @ basis.T, torch.eye(16))


def test_bad_calibration_and_weights(dense):
    with pytest.raises(ValueError, match="256 wide"):
        ApproxLinear.from_linear(dense, calibration=torch.randn(4, 255))
    with pytest.raises(ValueError, match="calibration rows hold NaN"):
        ApproxLinear.from_linear(dense, calibration=torch.full((4, 256), torch.nan))
    dense.weight.data[4, 4] = torch.inf
    with pytest.raises(ValueError, match="weight holds NaN or infinity"):
        ApproxLinear.from_linear(dense)


def test_statistics_merge_to_the_single_stream_and_hold_rows_out():
    batches = torch.randn(4, 500, 32)
    whole, even, odd = (RowStatistics(32) for _ in range(3))
    for index, rows in enumerate(batches):
        whole.add(rows, index)
        (even, odd)[index % 2].add(rows, index)
    even.merge(odd)
    assert torch.equal(even.held_out, whole.held_out)
    torch.testing.assert_close((even.sketch, even.energy, even.count), (whole.sketch, whole.energy, 2000))
    identity = RowStatistics(400)
    identity.add(torch.eye(400))
    assert len(identity.held_out)
    assert not (identity.sketch @ identity.held_out.T).any()


def test_siblings_prepare_once_and_notice_changes(native_kernel, dense, monkeypatch):
    first, second = ApproxLinear.from_siblings([dense, nn.Linear(256, 70)], calibration=spiky_rows(300))
    calls, call = [], native.call
    monkeypatch.setattr(native, "call", lambda name, *rest: (calls.append(name), call(name, *rest)))
    with torch.inference_mode():
        rows = spiky_rows(50)
        first(rows)
        shared = second(rows)
        assert calls.count("prepare") == 1
        assert torch.equal(shared, torch.cat([second(some) for some in rows.split(10)]))
        for change in (rows.neg_, lambda: rows.copy_(rows.flip(0)), lambda: rows[7, 7].add_(1)):
            first(rows)
            change()
            assert torch.equal(second(rows), torch.cat([second(some) for some in rows.split(10)]))


def test_siblings_notice_rows_that_changed_places(native_kernel, dense):
    first, second = ApproxLinear.from_siblings([dense, nn.Linear(256, 70, bias=False)])
    with torch.inference_mode():
        rows, pair = torch.randn(30, 256), torch.randn(2, 256)
        rows[:4] = pair[[0, 1, 1, 0]]
        second(rows)
        rows[:4] = pair[[1, 0, 0, 1]]  # the same sum, and the same sum weighted by position
        assert error(first, dense, rows) < 0.02


def test_a_tighter_tolerance_buys_a_dearer_layer():
    dense = nn.Linear(512, 512, bias=False)
    layers = [ApproxLinear.from_linear(dense, ApproxConfig(tol=tol)) for tol in (0.02, 0.0115, 0.0095)]
    assert layers[0].rank < layers[1].rank
    assert not layers[2].description()["bounded"]
    for layer in layers:
        assert error(layer, dense, torch.randn(300, 512)) < 1.03 * layer.config.tol
    with pytest.raises(ToleranceNotMet, match=r"tol=0\.001") as caught:
        ApproxLinear.from_linear(dense, ApproxConfig(tol=0.001))
    assert 0.001 < caught.value.best_error < 0.0095


def test_the_published_layer_needs_low_rank_input(dense):
    layer = ApproxLinear.from_linear(dense, ApproxConfig.first_order(s=2))
    assert layer.rank == 16
    assert error(layer, dense, torch.randn(400, 10) @ torch.randn(10, 256)) < 1e-4
    assert error(layer, dense, torch.randn(400, 256)) > 0.5


@pytest.mark.filterwarnings("ignore:this config costs more")
@pytest.mark.parametrize("method", [method for method in METHODS if method != "sampling"])
def test_every_method_with_the_int8_residue(dense, method):
    layer = ApproxLinear.from_linear(dense, ApproxConfig(method=method, basis="online"))
    assert error(layer, dense, torch.randn(100, 256)) < 0.02
    torch.testing.assert_close(layer.dense_weight(), dense.weight)


def test_a_dear_config_is_obeyed_with_one_warning(dense):
    with pytest.warns(UserWarning, match="more arithmetic") as caught:
        layer = ApproxLinear.from_linear(dense, ApproxConfig.first_order(s=20))
        layer(torch.randn(3, 256))
    assert (len(caught), layer.rank) == (1, 160)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "qr"}, "method"),
        ({"k": 4, "s": 1}, "k or s"),
        ({"k": 0}, "k must"),
        ({"k": 2.5}, "k must"),
        ({"s": -1}, "s must"),
        ({"tol": float("nan")}, "tol"),
        ({"order": 0}, "order=0"),
        ({"order": True}, "order"),
        ({"residue": "int4"}, "residue"),
        ({"basis": None}, "basis"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        ApproxConfig(**settings)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("codes", lambda t: t[1:], "codes must be"),
        ("codes", lambda t: torch.full_like(t, 127), "outside the bounds"),
        ("scales", lambda t: torch.full_like(t, -1), "scales holds NaN"),
        ("basis", lambda t: t.float(), "basis must be"),
        ("header", lambda t: t.flip(0), "header is damaged"),
        (
            "header",
            lambda t: torch.tensor(list(bytes(t.tolist()).replace(b":1,", b":5,", 1))).byte(),
            "version 5",
        ),
    ],
)
def test_a_damaged_state_is_refused_and_changes_nothing(dense, name, damage, cause):
    layer, rows = ApproxLinear(256, 300, bias=False), torch.randn(3, 256)
    state, before = ApproxLinear.from_linear(dense).state_dict(), layer(rows)
    with pytest.raises(ValueError, match=cause):
        layer.load_state_dict({**state, name: damage(state[name])})
    assert torch.equal(layer(rows), before)
