"""The route through torch's int8 product, forced: what it computes does not depend on AMX."""

import types

import pytest
import torch

from torchapprox.nn.fitting import factors
from torchapprox.ops.linear import amx, in_torch
from torchapprox.ops.linear.operator import int8_linear
from torchapprox.ops.runtime import native

REAL_PRODUCT = torch._int_mm


class Torch:
    """Stands in for `torch._int_mm` and for the clock, which only a product of torch's moves."""

    def __init__(self):
        self.rows, self.now, self.seconds, self.error = [], 0.0, -0.5, 0

    def int_mm(self, rows, columns, *, out):
        self.rows.append(len(rows))
        self.now += self.seconds
        return REAL_PRODUCT(rows, columns, out=out).add_(self.error)

    def perf_counter(self):
        self.now += 1
        return self.now


@pytest.fixture
def machine(monkeypatch, native_kernel):
    """A processor with AMX, on which our tile takes one second and torch's product `1 + seconds`."""
    fake = Torch()
    monkeypatch.setattr(torch, "_int_mm", fake.int_mm)
    monkeypatch.setattr(amx, "time", types.SimpleNamespace(perf_counter=fake.perf_counter))
    monkeypatch.setattr(amx, "torch_has_amx", lambda: True)
    monkeypatch.setattr(amx, "_torch_is_quicker", {})
    return fake


def make_layer(in_features, out_features, basis_id=""):
    dense, bias = torch.randn(out_features, in_features), torch.randn(out_features)
    weight = factors.Rounding(factors.find_basis([dense], None, 1, 0), True, 0, mixed=True)(dense)
    return lambda rows: int8_linear(rows, weight, bias, out_features, True, basis_id)


def in_small_pieces(layer, rows):
    """Too few rows at a time to be routed."""
    return torch.cat([layer(some) for some in rows.split(7)])


@pytest.mark.parametrize("basis_id", ["", "shared"])
@pytest.mark.parametrize("shape", [(32, 1, 1), (37, 200, 83), (1031, 65, 17), (50, 1024, 64)])
def test_the_route_changes_no_bit(machine, shape, basis_id):
    count, in_features, out_features = shape
    layer = make_layer(in_features, out_features, basis_id)
    rows = torch.randn(count, in_features + 3)[:, :in_features]
    rows[5] = torch.nan
    expected = in_small_pieces(layer, rows)
    assert not machine.rows
    torch.testing.assert_close(layer(rows), expected, rtol=0, atol=0, equal_nan=True)
    assert machine.rows == [min(count, 1024)] * 3 + [count]


def test_one_measurement_serves_similar_calls(machine):
    layer = make_layer(64, 32)
    for count in (40, 63, 64):
        layer(torch.randn(count, 64))
    assert machine.rows == [40] * 4 + [63] + [64] * 4


@pytest.mark.parametrize(("seconds", "error"), [(1, 0), (0, 0), (-0.5, 1000)], ids=["slow", "tied", "wrong"])
def test_a_product_that_does_not_win_is_dropped(machine, seconds, error):
    machine.seconds, machine.error = seconds, error
    layer, rows = make_layer(64, 32), torch.randn(40, 64)
    for _ in range(2):
        assert torch.equal(layer(rows), in_small_pieces(layer, rows))
    assert machine.rows == [40] * 3


@pytest.mark.parametrize("features", [["avx512_vnni"], ["avx512_vnni", "amx_int8"]])
@pytest.mark.parametrize("usable", [False, True])
def test_it_needs_amx_and_a_sound_int8_product(monkeypatch, features, usable):
    monkeypatch.setattr(native, "processor_features", lambda: features)
    monkeypatch.setattr(in_torch, "int_mm_is_usable", lambda device: usable)
    assert amx.torch_has_amx.__wrapped__() == (usable and "amx_int8" in features)
