import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchapprox.nn.fitting.feedback import find_feedback
from torchapprox.ops.linear import layout, packed
from torchapprox.ops.linear.coding import round_residue
from torchapprox.ops.linear.rounding import channels_within_bounds
from torchapprox.ops.runtime import native

LLOYD_MAX = {4: 0.009497, 5: 0.002505}  # the least squared error of any table, on a unit Gaussian (Max, 1960)


def values_of(codes, scales, count):
    return (layout.unpack_codes(codes) * scales[:, None])[:count]


@pytest.mark.parametrize("bits", [4, 5])
def test_the_trellis_beats_every_table_and_is_unbiased(kernel, bits):
    weight = torch.randn(48, 1024) * torch.logspace(-30, 30, 48)[:, None]
    codes, scales = round_residue(weight, bits)
    assert codes.numel() * 8 == weight.numel() * bits
    ours, exact = values_of(codes, scales, 48).double(), weight.double()
    assert ((ours - exact).square().sum(1) / exact.square().sum(1)).mean() < 0.74 * LLOYD_MAX[bits]
    assert torch.allclose((ours * exact).sum(1), exact.square().sum(1), rtol=1e-5, atol=0)


@given(st.integers(1, 40), st.integers(1, 9), st.sampled_from([4, 5]), st.booleans())
def test_kernels_find_the_references_codes(native_kernel, count, blocks, bits, fed):
    weight = torch.randn(64 * blocks, count).pow(1 + 2 * (count % 2)).T
    feedback = find_feedback(torch.randn(5, 64 * blocks), 1, bits) if fed else None
    found = round_residue(weight, bits, feedback=feedback)
    with native.using_kernel("torch"):
        expected = round_residue(weight, bits, feedback=feedback)
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("bits", [4, 5])
def test_odd_channels_stay_finite(kernel, bits):
    weight = torch.zeros(3, 128)
    weight[1], weight[2, 5] = 1e37, 1
    ours = values_of(*round_residue(weight, bits), 3)
    assert ours.isfinite().all() and not ours[0].any()
    assert torch.allclose(ours[1], weight[1], rtol=0.3)


@pytest.mark.parametrize("bits", [4, 5])
def test_no_codes_can_break_the_bounds(bits):
    largest = max(max(packed.TABLES[bits]) + 15, -min(packed.TABLES[bits]))
    assert channels_within_bounds(torch.full((1, 64), largest)).all()
    levels = packed.levels_of(torch.randint(256, (4, 8, bits, 64), dtype=torch.uint8))
    assert levels.abs().max() == largest


def test_the_format_by_hand():
    codes = torch.zeros(1, 2, 4, 64, dtype=torch.uint8)
    codes[0, 0, :2, 4 * 3 + 1] = torch.tensor([0x59, 0x0A], dtype=torch.uint8)  # the codes 9, 5, 10, 0
    table = packed.TABLES[4]
    wanted = [table[9], table[5] + 9, table[10] + 5, table[0] + 10]
    assert layout.unpack_codes(codes)[3, 1:16:4].tolist() == wanted
