"""A decomposition as a value: its products, its transpose, its conversions, its components and its files."""

import io
import math
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchapprox as ta
from torchapprox.decompositions.registry import TRUNCATIONS

every_method = pytest.mark.parametrize("method", TRUNCATIONS)
any_split = given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    k=st.integers(1, 6),
    dtype=st.sampled_from([torch.float32, torch.float64, torch.complex64, torch.complex128]),
    side=st.sampled_from(["left", "right"]),
    scale=st.sampled_from([1, 2.0**40]),
)


def split(method, shape, k, dtype, side, scale):
    matrix = torch.randn(shape, dtype=dtype) * scale
    return matrix, ta.decompose(matrix, method, k=k, side=side)


def assert_near(found, expected, scale):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert (found - expected).abs().max() <= 1000 * torch.finfo(found.dtype).eps * scale


def reloaded(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), **options)


@every_method
@settings(max_examples=25)
@any_split
def test_the_approximation_multiplies_as_its_dense_form(method, shape, k, dtype, side, scale):
    _, parts = split(method, shape, k, dtype, side, scale)
    dense = parts.dense()
    for right in (torch.randn(shape[1], dtype=dtype), torch.randn(2, 6, shape[1], dtype=dtype)[:, ::2].mH):
        assert_near(parts.approximation @ right, dense @ right, scale)
    for left in (torch.randn(shape[0], dtype=dtype), torch.randn(2, 1, 3, shape[0], dtype=dtype)):
        assert_near(left @ parts.approximation, left @ dense, scale)
        assert_near(torch.matmul(left, parts.approximation), left @ dense, scale)


@every_method
@settings(max_examples=25)
@any_split
def test_transposed_converted_and_reloaded(method, shape, k, dtype, side, scale):
    matrix, parts = split(method, shape, k, dtype, side, scale)
    dense, vectors = parts.dense(), torch.randn(shape[0], 3, dtype=dtype)
    assert_near(parts.mT.dense(), dense.T, scale)
    assert_near(parts.mT.residue(), (matrix - dense).T, scale)
    assert_near(parts.approximation.mT @ vectors, dense.T @ vectors, scale)
    assert_near(reloaded(parts.mT).mT.dense(), dense, scale)

    copy = reloaded(parts)
    assert isinstance(copy, ta.Decomposition) and repr(copy) == repr(parts)
    assert_near(copy.dense(), dense, scale)
    assert_near(ta.matmul(vectors.T, copy), ta.matmul(vectors.T, parts), scale)

    single, double = (
        (torch.complex64, torch.complex128) if dtype.is_complex else (torch.float32, torch.float64)
    )
    assert_near(parts.to(single).dense(), dense.to(single), scale)
    assert_near(parts.to("cpu", double).dense().to(single), dense.to(single), scale)
    assert parts.to(double).dtype == double and parts.to(dtype) is parts


def as_documented(parts, side):
    """Ã, from `components` by the formulas of docs/products.md."""
    found, real = parts.components, not parts.dtype.is_complex
    if parts.method in ("svd", "fourier"):
        return found["columns"] @ found["rows"]
    if parts.method == "sfft":
        count, length = parts.shape if side == "left" else parts.shape[::-1]
        spectra = torch.zeros(count, length, dtype=found["values"].dtype)
        spectra[found["signals"], found["frequencies"]] = found["values"]
        signals = (torch.fft.irfft if real else torch.fft.ifft)(spectra, length, norm="ortho")
        return signals if side == "left" else signals.T
    out, start = torch.zeros(parts.shape, dtype=parts.dtype), 0
    out[len(out) - len(found["strip"]) :, out.shape[1] - found["strip"].shape[1] :] = found["strip"]
    for place, (top, left, size) in enumerate(found["squares"].tolist()):
        square, steps = out[top : top + size, left : left + size], torch.arange(size)
        vectors, start = found["vectors"][:, start : start + size], start + size
        if parts.method == "cycle":
            for shift, vector in zip(found["shifts"][place], vectors, strict=True):
                square[steps, (steps + shift) % size] = vector
            continue
        for frequency, vector in zip(found["frequencies"][place].tolist(), vectors, strict=True):
            term = torch.exp(2j * math.pi * frequency * steps.double() / size)[:, None] * vector
            term = term.real * (2 if 2 * frequency % size else 1) if real else term
            square[steps[:, None], (steps[:, None] + steps) % size] += term.to(parts.dtype)
    return out


@every_method
@settings(max_examples=25)
@any_split
def test_components_are_as_documented_and_a_copy(method, shape, k, dtype, side, scale):
    _, parts = split(method, shape, k, dtype, side, scale)
    dense = parts.dense()
    assert_near(as_documented(parts, side), dense, scale)
    for tensor in parts.components.values():
        tensor.zero_()
    assert torch.equal(parts.dense(), dense)


@every_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives_reach_the_other_factor(method, dtype):
    kept = ta.decompose(torch.randn(6, 5, dtype=dtype), method, k=2).approximation
    x = torch.randn(5, 6, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: (kept @ x, x @ kept), x, check_forward_ad=True, fast_mode=True)
    torch.testing.assert_close(torch.vmap(lambda row: row @ kept)(x), x @ kept.dense())


@every_method
def test_sixteen_bits(method):
    matrix, x = torch.rand(20, 24) * 1e-3, torch.rand(24, 3)
    parts = ta.decompose(matrix, method, k=3)
    product = reloaded(parts.to(torch.bfloat16).approximation) @ x.bfloat16()
    torch.testing.assert_close(product, (parts.dense() @ x).bfloat16())
    assert ta.decompose(matrix * 1e9, method).to(torch.float16).dense().isnan().all()


def test_the_approximation_is_never_made_dense(monkeypatch):
    for method, truncation in TRUNCATIONS.items():
        kept = ta.decompose(torch.rand(16, 16), method, k=2).approximation
        monkeypatch.setattr(truncation, "dense_rows", None)
        assert (torch.rand(3, 16) @ kept).shape == (kept @ torch.rand(16, 3)).T.shape


def test_empty_and_broken_matrices():
    for matrix in (torch.ones(0, 4), torch.full((3, 4), math.nan)):
        parts = reloaded(ta.decompose(matrix, "auto")).mT.to(torch.float64)
        x = torch.ones(len(matrix), 2, dtype=torch.float64)
        torch.testing.assert_close(parts.approximation @ x, matrix.T.double() @ x, equal_nan=True)
        assert parts.components == {}


def test_misuse_is_named():
    parts = ta.decompose(torch.rand(4, 5))
    with pytest.raises(ValueError, match="inner dimensions differ"):
        parts.approximation @ torch.rand(4)
    with pytest.raises(TypeError, match="one dtype"):
        torch.rand(4).double() @ parts.approximation
    with pytest.raises(TypeError, match="floating-point"):
        parts.to(torch.int32)
    with pytest.raises(TypeError, match="decompose that"):
        parts.to(torch.complex64)


@pytest.mark.parametrize(
    ("method", "name", "damage"),
    [
        ("svd", "rows", lambda tensor: tensor[:, 1:]),
        ("cycle", "shifts", lambda tensor: tensor + 100),
        ("circulant", "vectors", lambda tensor: tensor[1:]),
        ("sfft", "frequencies", lambda tensor: -1 - tensor),
        ("sfft", "signals", lambda tensor: None),
    ],
)
def test_a_damaged_file_is_refused(monkeypatch, method, name, damage):
    parts = ta.decompose(torch.rand(12, 12), method, k=3)
    state = parts.__getstate__()
    state["components"][name] = damage(state["components"][name])
    monkeypatch.setattr(ta.Decomposition, "__getstate__", lambda self: state)
    with pytest.raises(ValueError, match=f"component '{name}'"):
        reloaded(parts)


def test_decompositions_pickled_by_the_first_release_open():
    """The file was written before format 1, and must never be written again."""
    saved = torch.load(Path(__file__).with_name("release_0_1.pt"), weights_only=False)
    assert [parts.method for parts, _ in saved] == list(TRUNCATIONS)
    for parts, dense in saved:
        torch.testing.assert_close(parts.approximation @ torch.eye(7), dense)
        torch.testing.assert_close(reloaded(parts).mT.dense(), dense.T)
        torch.testing.assert_close(ta.matmul(torch.eye(6), parts, k=6), dense + parts.residue())
