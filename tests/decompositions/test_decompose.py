"""Each decomposition is the paper's, and `decompose` checks and hides the rest."""

import copy
import math

import pytest
import torch
from studies.paper.matrices import make_pair, relative_error

from torchapprox.decompositions import decompose
from torchapprox.decompositions.registry import TRUNCATIONS

every_method = pytest.mark.parametrize("method", TRUNCATIONS)
both_fields = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def fourier_matrix(size):
    steps = torch.arange(size, dtype=torch.float64)
    return torch.exp(-2j * math.pi * steps[:, None] * steps / size) / size**0.5


def kept_mask(energies, k):
    """The k largest along the last axis, and whatever ties with the last: its conjugate."""
    return energies >= energies.sort(descending=True).values[..., k - 1 : k] * (1 - 1e-9)


def cycle_mask(matrix, k):
    steps = torch.arange(len(matrix))
    cycle = (steps - steps[:, None]) % len(matrix)
    return kept_mask(torch.stack([matrix[cycle == j].norm() for j in steps]), k)[cycle]


def assert_keeps(parts, expected):
    torch.testing.assert_close(parts.dense().to(expected.dtype), expected)


@both_fields
@pytest.mark.parametrize("size", [12, 13])
@pytest.mark.parametrize("k", [1, 4, 5])
class TestAgainstTheDefinition:
    def test_cycle(self, dtype, size, k):
        matrix = torch.randn(size, size, dtype=dtype)
        assert_keeps(decompose(matrix, "cycle", k=k), matrix * cycle_mask(matrix, k))

    def test_circulant_components_are_cycles_of_the_transform(self, dtype, size, k):
        matrix, fourier = torch.randn(size, size, dtype=dtype), fourier_matrix(size)
        transform = fourier @ matrix.cdouble() @ fourier.mH
        assert_keeps(
            decompose(matrix, "circulant", k=k), fourier.mH @ (transform * cycle_mask(transform, k)) @ fourier
        )

    def test_fourier(self, dtype, size, k):
        matrix, fourier = torch.randn(7, size, dtype=dtype), fourier_matrix(size)
        transform = matrix.cdouble() @ fourier
        expected = (transform * kept_mask(transform.norm(dim=0), k)) @ fourier.mH
        assert_keeps(decompose(matrix, "fourier", k=k, along="rows"), expected)
        assert_keeps(decompose(matrix.T, "fourier", k=k, along="columns"), expected.T)

    def test_sfft(self, dtype, size, k):
        matrix, fourier = torch.randn(size, size, dtype=dtype), fourier_matrix(size)
        left, right = matrix.cdouble() @ fourier.mH, fourier @ matrix.cdouble()
        assert_keeps(decompose(matrix, "sfft", k=k, side="left"), (left * kept_mask(left.abs(), k)) @ fourier)
        by_rows = decompose(matrix, "sfft", k=k, along="rows")
        by_columns = decompose(matrix, "sfft", k=k, along="columns")
        assert_keeps(by_rows, fourier.mH @ (right * kept_mask(right.abs(), k)))
        assert_keeps(by_columns, fourier.mH @ (right * kept_mask(right.abs().T, k).T))
        least = min(by_rows.residue_norm(), by_columns.residue_norm())
        assert decompose(matrix, "sfft", k=k).residue_norm() == least


def test_oversampling_and_power_iterations_approach_the_best_rank():
    matrix, _ = make_pair("type1", "general", 200, seed=0)
    best = float(torch.linalg.svdvals(matrix)[20:].norm())
    settings = [{}, {"oversampling": 10}, {"oversampling": 10, "power_iterations": 2}]
    plain, oversampled, iterated = (decompose(matrix, k=20, **each) for each in settings)
    assert plain.residue_norm() > 1.2 * oversampled.residue_norm() > 1.2 * iterated.residue_norm()
    assert iterated.residue_norm() == pytest.approx(best, rel=1e-3)
    assert torch.linalg.matrix_rank(iterated.dense()) == 20


@pytest.mark.parametrize("shape", [(30, 90), (70, 30), (31, 47)])
def test_square_blocks_keep_a_rectangles_structure(shape):
    steps = torch.arange(shape[1]) - torch.arange(shape[0])[:, None]
    waves = torch.cos(2 * math.pi * steps / 10) if shape[0] % 10 == 0 else torch.ones(shape)
    assert decompose(waves, "circulant", k=1).residue_norm() < 1e-4 * waves.norm()
    band = torch.randn(shape) * (steps.abs() <= 1)
    assert decompose(band, "cycle", k=3).residue_norm() == 0


def test_auto_finds_each_structure():
    size = 200
    steps = torch.arange(size)
    structures = {
        "svd": torch.randn(size, 5) @ torch.randn(5, size),
        "cycle": torch.randn(size, size).triu(-2).tril(2),
        "circulant": torch.randn(size)[(steps - steps[:, None]) % size],
        "sfft": torch.cos(2 * math.pi * (torch.randint(size, (size, 1)) * steps % size) / size),
    }
    assert {
        name: decompose(matrix, "auto", k=8, side="left").method for name, matrix in structures.items()
    } == {name: name for name in structures}


@every_method
@pytest.mark.parametrize("scale", [2.0**-120, 2.0**120])
def test_scale_changes_nothing(method, scale):
    matrix = torch.rand(20, 24) + 1
    plain, scaled = decompose(matrix, method, k=3), decompose(matrix * scale, method, k=3)
    assert relative_error(scaled.dense().double() / scale, plain.dense()) < 1e-5
    assert scaled.residue_norm() / scale == pytest.approx(plain.residue_norm(), rel=1e-4)


@every_method
def test_is_a_value_of_its_own(method):
    matrix = torch.rand(20, 24, dtype=torch.bfloat16, requires_grad=True)
    parts = decompose(matrix, method, s=1)
    dense, residue = parts.dense(), parts.residue()
    assert (parts.method, parts.k, parts.shape, dense.dtype) == (method, 5, matrix.shape, torch.bfloat16)
    assert relative_error(dense + residue, matrix.detach()) < 0.01
    matrix.detach().zero_()
    assert torch.equal(copy.deepcopy(parts).residue(), residue)


@every_method
def test_nan_and_empty(method):
    assert math.isnan(decompose(torch.full((4, 4), torch.nan), method).residue_norm())
    assert decompose(torch.ones(0, 4), method).dense().shape == (0, 4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "qr"}, "method must be one of"),
        ({"method": "sampling"}, "only matmul"),
        ({"k": 2, "s": 1}, "k or s"),
        ({"k": 0}, "k must be at least 1"),
        ({"side": "top"}, "side must"),
        ({"along": "rows"}, "along does not apply"),
        ({"method": "cycle", "oversampling": 2}, "oversampling does not apply"),
        ({"power_iterations": -1}, "power_iterations must"),
        ({"matrix": torch.ones(2, 2, 2)}, "matrix must have two dimensions"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        decompose(**{"matrix": torch.ones(4, 4), **settings})
