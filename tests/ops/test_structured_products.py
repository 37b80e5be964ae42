"""The kernels behind the decompositions, each against float64 arithmetic on every instruction set."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchapprox.ops.matrix.chunks import copy_into, frobenius_norm
from torchapprox.ops.matrix.cycles import cycle_product
from torchapprox.ops.matrix.sparse import SparseMatrix
from torchapprox.ops.matrix.strongest import strongest_in_columns, strongest_in_rows
from torchapprox.ops.matrix.thin import add_thin_product, thin_matmul
from torchapprox.ops.runtime import native

every_kernel = pytest.mark.parametrize("kernel", native.available_kernels())
sizes = st.integers(1, 150)
layouts = st.sampled_from(["rows", "columns", "neither"])


def framed(rows, columns, layout):
    """A random matrix inside a frame of NaN, and a check that the frame is untouched."""
    if layout == "columns":
        matrix, intact = framed(columns, rows, "rows")
        return matrix.T, intact
    step = 2 if layout == "neither" else 1
    frame = torch.full((rows + 2, step * columns + 3), torch.nan)
    matrix = frame[1:-1, 1 : 1 + step * columns : step].normal_()
    return matrix, lambda: int(frame.isfinite().sum()) == rows * columns


def assert_near(found, expected):
    assert found.shape == expected.shape
    assert (found - expected).norm() <= 2e-6 * expected.norm() + 1e-5


@every_kernel
@given(sizes, sizes, layouts, layouts, st.booleans())
def test_copy_into(kernel, rows, columns, to, source_layout, add):
    (out, intact), (source, _) = framed(rows, columns, to), framed(rows, columns, source_layout)
    expected = out + source if add else source
    with native.using_kernel(kernel):
        copy_into(out, source, add)
    assert torch.equal(out, expected)
    assert intact()


@every_kernel
@given(sizes, sizes, sizes, layouts, layouts, layouts)
def test_thin_product(kernel, rows, depth, columns, a_layout, b_layout, out_layout):
    (a, _), (b, _) = framed(rows, depth, a_layout), framed(depth, columns, b_layout)
    out, intact = framed(rows, columns, out_layout)
    product, before = a.double() @ b.double(), out.clone()
    with native.using_kernel(kernel):
        assert_near(thin_matmul(a, b), product)
        add_thin_product(out, a, b)
    assert_near(out, before + product)
    assert intact()


@every_kernel
@pytest.mark.parametrize("shape", [(101, 9001, 13), (13, 300, 2503), (205, 25, 6007), (70, 600, 700)])
def test_thin_product_across_its_blocks(kernel, shape):
    a, b = torch.randn(shape[:2]), torch.randn(shape[1:])
    with native.using_kernel(kernel):
        assert_near(thin_matmul(a, b), a.double() @ b.double())
        assert_near(thin_matmul(a[:1].expand_as(a), b), a[:1].expand_as(a).double() @ b.double())


@every_kernel
@given(sizes, sizes, sizes, st.integers(0, 400), layouts, layouts)
def test_sparse_product(kernel, rows, depth, columns, entries, dense_layout, out_layout):
    places, values = (torch.randint(rows, (entries,)), torch.randint(depth, (entries,))), torch.randn(entries)
    (dense, _), (out, intact) = framed(depth, columns, dense_layout), framed(rows, columns, out_layout)
    expected = (
        out + torch.zeros(rows, depth).index_put_(places, values, accumulate=True).double() @ dense.double()
    )
    with native.using_kernel(kernel):
        SparseMatrix(*places, values, (rows, depth)).add_product(out, dense)
    assert_near(out, expected)
    assert intact()


@every_kernel
@given(st.integers(1, 11), sizes, st.integers(1, 9), st.sampled_from(["real", "complex", "half spectrum"]))
def test_cycle_product(kernel, count, size, cycles, kind):
    whole = torch.randn(count, size, dtype=torch.complex64 if kind == "complex" else torch.float32)
    if kind == "half spectrum":
        whole = torch.fft.fft(whole)
    width = size // 2 + 1 if kind == "half spectrum" else size
    shifts, weights = torch.randint(-size, 2 * size, (cycles,)), torch.randn(cycles, width, dtype=whole.dtype)
    expected = sum(
        whole.roll(int(shift), 1)[:, :width] * weight for shift, weight in zip(shifts, weights, strict=True)
    )
    with native.using_kernel(kernel):
        assert_near(cycle_product(whole[:, :width], shifts, weights, size), expected)


@every_kernel
@given(sizes, st.integers(1, 700), st.integers(1, 20), st.booleans())
def test_strongest_entries(kernel, rows, columns, k, with_ties):
    spectra, weights = torch.randn(rows, columns, dtype=torch.complex64), torch.rand(columns)
    if with_ties:
        spectra *= torch.rand(rows, columns) < 0.02
    powers = spectra.abs() ** 2
    with native.using_kernel(kernel):
        in_rows = strongest_in_rows(spectra, weights, min(k, columns))
        in_columns = strongest_in_columns(spectra, min(k, rows))
    for found, ranked in ((in_rows, powers * weights), (in_columns, powers.T)):
        torch.testing.assert_close(ranked.gather(1, found), ranked.sort(descending=True).values[:, :k])
        assert found.sort().values.diff().all()


def test_bad_shapes_and_indices_never_reach_a_kernel():
    index, ones = torch.tensor([3]), torch.ones(4, 4)
    with pytest.raises(ValueError, match="out of range"):
        SparseMatrix(index, index + 1, torch.ones(1), (4, 4))
    with pytest.raises(ValueError, match="does not give"):
        SparseMatrix(index, index, torch.ones(1), (4, 4)).add_product(ones, torch.ones(3, 4))
    with pytest.raises(ValueError, match="not cycles of size 9"):
        cycle_product(ones, index, ones[:1], 9)
    with pytest.raises(ValueError, match="cannot copy"):
        copy_into(ones, torch.ones(5, 4).T)
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        thin_matmul(ones, torch.ones(5, 4))


def test_norm_of_many_entries_keeps_its_digits():
    matrix = torch.rand(2000, 2000)
    assert frobenius_norm(matrix) == pytest.approx(float(matrix.double().norm()), rel=1e-5)
