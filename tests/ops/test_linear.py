import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, hadamard

from torchapprox.nn.fitting import factors
from torchapprox.ops.linear import channels, layout, rounding
from torchapprox.ops.linear.in_torch import dense_weight
from torchapprox.ops.linear.operator import int8_linear
from torchapprox.ops.runtime import native

BITS = st.sampled_from(layout.BITS)


def rounded(in_features, out_features, rank=16, bounded=True, mixed=True, bits=8):
    weight = torch.randn(out_features, in_features)
    basis = factors.find_basis([weight], None, min(rank, in_features), 0)
    return factors.Rounding(
        basis._replace(balance=torch.rand(in_features) + 0.5), bounded, 0, mixed, bits=bits
    )(weight)


def assert_matches_reference(rows, weight, bias, out_features, bounded):
    found = int8_linear(rows, weight, bias, out_features, bounded)
    with native.using_kernel("torch"):
        expected = int8_linear(rows, weight, bias, out_features, bounded)
    # A value within float32 rounding of a half may round either way. Each such tie may move the
    # output by its own weight, and nothing else may move it by more than float32 rounding.
    rotated = rounding.rotate(rows * weight.scale_vector()[: rows.shape[1]], weight.mixed)
    basis = weight.basis_matrix()
    residue = rotated - rotated @ basis.T @ basis
    steps = rounding.round_rows(residue)[1][:, None]
    ties = ((residue / steps % 1 - 0.5).abs() < 5e-4) * steps
    sizes = layout.unpack_codes(weight.codes).abs() * layout.as_floats(weight.scales)[:, None]
    reach = rows.norm(dim=1, keepdim=True) * dense_weight(weight, rows.shape[1], out_features).norm(dim=1)
    allowed = (ties @ sizes.T)[:, :out_features] + 8 * torch.finfo().eps * (1 + reach)
    assert ((found - expected).abs() <= allowed).all()


@pytest.mark.parametrize(("bounded", "bits"), [(True, 8), (False, 8), (True, 4), (True, 5)])
@pytest.mark.parametrize(
    ("count", "in_features", "out_features"),
    [(1, 1, 1), (2, 65, 33), (5, 7, 130), (13, 768, 49), (97, 200, 700), (7, 2048, 17), (1100, 130, 70)],
)
def test_kernels_match_the_reference(native_kernel, count, in_features, out_features, bounded, bits):
    # NaN surrounds the rows, so a read past their edge shows.
    frame = torch.full((count + 2, in_features + 9), torch.nan)
    rows = frame[1:-1, 3 : 3 + in_features].normal_()
    weight = rounded(in_features, out_features, bounded=bounded, bits=bits)
    assert_matches_reference(rows, weight, torch.randn(out_features), out_features, bounded)


@given(st.integers(1, 30), st.integers(1, 330), st.integers(1, 150), st.integers(1, 40), st.booleans(), BITS)
def test_any_shape_and_rank(native_kernel, count, in_features, out_features, rank, mixed, bits):
    weight = rounded(in_features, out_features, rank, mixed=mixed, bits=bits)
    assert_matches_reference(torch.randn(count, in_features), weight, None, out_features, True)


@pytest.mark.parametrize("width", [64, 192, 768, 2048])
def test_the_rotation_is_block_hadamard(width):
    size = rounding.rotation_size(width)
    expected = torch.tensor(block_diag(*[hadamard(size)] * (width // size))).float()
    assert torch.equal(rounding.rotate(torch.eye(width)), expected)


@pytest.mark.parametrize("width", [192, 576, 960, 2048])
def test_the_mixed_rotation_is_orthogonal_and_spreads_each_channel_over_the_row(width):
    matrix = rounding.rotate(torch.diag(rounding.random_signs(width, 0, "cpu", mixed=True)), mixed=True)
    assert torch.allclose(matrix @ matrix.T, torch.eye(width), atol=1e-5)
    assert matrix.abs().max() <= (2 / width) ** 0.5


def sign_patterns(width):
    """Every pattern of signs over the four codes that share a lane, then random ones."""
    short = torch.tensor([[1 - 2 * (pattern >> bit & 1) for bit in range(4)] for pattern in range(16)])
    return torch.cat([short.repeat(1, width // 4), torch.randint(2, (16, width)) * 2 - 1]).float()


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("count", [1, 4, 32])
@pytest.mark.parametrize("loud", [32, 8, 4, 2, 1])
def test_integer_sums_are_exact_on_extreme_codes(kernel, bounded, count, loud):
    """In each run of 32, `loud` codes are as large as the rounding ever makes them, and aligned."""
    width = 4096
    patterns = sign_patterns(width) * (torch.arange(width) % 32 < loud)
    codes, _ = rounding.round_channels(patterns, bounded)
    assert rounding.channels_within_bounds(codes).all() or not bounded
    assert codes.abs().max() == 127 or bounded
    weight = layout.RoundedWeight(
        input_scale=layout.as_bits(torch.full((width,), 1 / 1024)),
        basis=layout.pack_basis(torch.zeros(4, width)),
        projected=layout.pack_projected(torch.zeros(4, 32)),
        codes=layout.pack_codes(codes),
        scales=layout.as_bits(torch.ones(32)),
    )
    for some in patterns.split(count):
        row_codes, row_scales = rounding.round_rows(some)
        sums = row_codes.long() @ codes.long().T
        found = int8_linear(rounding.rotate(some), weight, None, 32, bounded)
        assert torch.equal(found, sums.float() * row_scales[:, None])


def test_full_range_codes_do_not_keep_the_bounds():
    assert not rounding.channels_within_bounds(rounding.round_channels(torch.ones(1, 64), bounded=False)[0])


@given(st.integers(0, 20), st.integers(1, 330), st.integers(1, 70), st.booleans(), BITS)
def test_dense_rows_are_those_of_the_whole_matrix(kernel, count, in_features, out_features, mixed, bits):
    weight = rounded(in_features, out_features, mixed=mixed, bits=bits)
    chosen = torch.randint(out_features, (2 * count,))[::2]
    found = channels.dense_rows(weight, chosen, in_features, out_features)
    torch.testing.assert_close(
        found, dense_weight(weight, in_features, out_features)[chosen], rtol=0, atol=2e-5
    )


@pytest.mark.parametrize("bits", layout.BITS)
def test_a_row_gives_the_same_bits_in_every_tile(native_kernel, bits):
    rows, weight = torch.randn(20, 300), rounded(300, 900, bits=bits)
    whole = int8_linear(rows, weight, None, 900, True)
    for count in range(1, 8):
        assert torch.equal(int8_linear(rows[-count:], weight, None, 900, True), whole[-count:])


@pytest.mark.parametrize("bits", layout.BITS)
def test_the_thread_count_changes_nothing(native_kernel, bits):
    rows, weight, threads = torch.randn(250, 300), rounded(300, 900, bits=bits), torch.get_num_threads()
    results = []
    for count in (1, 3, threads):
        torch.set_num_threads(count)
        results.append(int8_linear(rows, weight, None, 900, True))
    assert torch.equal(results[0], results[1])


@pytest.mark.parametrize("name", layout.RoundedWeight._fields)
@pytest.mark.parametrize("bits", [4, 8])
def test_a_wrong_tensor_never_reaches_native_code(kernel, name, bits):
    weight = rounded(128, 32, bits=bits)
    for wrong in (getattr(weight, name)[1:], getattr(weight, name).long()):
        with pytest.raises(ValueError, match=name):
            int8_linear(torch.randn(3, 128), weight._replace(**{name: wrong}), None, 32, True)


@pytest.mark.parametrize("bits", [5, 8])
def test_opcheck(bits):
    operands = (
        torch.randn(5, 70, requires_grad=True),
        *rounded(70, 20, bits=bits),
        torch.randn(20, requires_grad=True),
    )
    results = torch.library.opcheck(torch.ops.torchapprox.int8_linear.default, (*operands, 20, True, ""))
    assert set(results.values()) == {"SUCCESS"}
