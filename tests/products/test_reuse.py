"""A decomposed operand keeps what was prepared for it. Work is counted here, and timed in bench_matmul.py."""

import pytest
import torch
from studies.paper.matrices import relative_error
from studies.stress import circulant

import torchapprox as ta
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.ops.runtime import native


@pytest.fixture
def kernels_run(monkeypatch, native_kernel):
    """Runs a product, and gives it with the names of the native kernels that it called."""
    names, call = [], native.call
    monkeypatch.setattr(native, "call", lambda name, *rest: names.append(name) or call(name, *rest))

    def run(*operands, **settings):
        names.clear()
        return ta.matmul(*operands, **settings), list(names)

    return run


@pytest.mark.parametrize(
    ("settings", "dtype"),
    [
        ({"tol": 0.04}, torch.float32),
        ({"residue": "int8", "k": 8}, torch.float32),
        ({"residue": "int8", "k": 8}, torch.complex64),
    ],
)
@pytest.mark.parametrize(("place", "rounding"), [(0, "prepare"), (1, "round_weight")])
def test_a_factor_is_rounded_once(priced_as_large, kernels_run, settings, dtype, place, rounding):
    factors = [torch.randn(250, 300, dtype=dtype), torch.randn(300, 270, dtype=dtype)]
    operands = factors.copy()
    operands[place] = ta.decompose(factors[place], k=8)
    first, first_work = kernels_run(*operands, **settings)
    second, second_work = kernels_run(*operands, **settings)
    assert rounding in first_work and rounding not in second_work
    assert torch.equal(first, second)
    assert 1e-3 < relative_error(second, factors[0] @ factors[1]) < 0.02

    # Nothing that was kept belongs to the other operand, or to another seed.
    operands[1 - place] = factors[1 - place] = torch.randn_like(factors[1 - place])
    for seed in (0, 1):
        assert relative_error(ta.matmul(*operands, seed=seed, **settings), factors[0] @ factors[1]) < 0.02


@pytest.mark.parametrize("method", TRUNCATIONS)
@pytest.mark.parametrize("tol", [0.04, 1e-4])
def test_a_decomposition_that_does_not_help_binds_nothing(priced_as_large, kernels_run, method, tol):
    a, b = torch.randn(2, 256, 256)
    plain, plain_work = kernels_run(a, b, tol=tol)
    parts = ta.decompose(b, method, k=32)
    assert torch.equal(ta.matmul(a, parts, tol=tol), plain)
    assert len(kernels_run(a, parts, tol=tol)[1]) < len(plain_work)


@pytest.mark.parametrize("place", [0, 1])
def test_a_decomposition_that_suffices_is_the_whole_route(priced_as_large, place):
    factors = [torch.randn(256, 256), torch.randn(256, 256)]
    factors[place] = circulant(256)
    operands = factors.copy()
    operands[place] = ta.decompose(factors[place], "circulant", k=1)
    product, info = ta.matmul(*operands, tol=1e-4, return_info=True)
    assert (info.route, info.method, info.k) == ("first_order", "circulant", 1)
    assert relative_error(product, factors[0].double() @ factors[1].double()) < 1e-4


def test_a_named_method_grows_past_a_decomposition_that_is_too_small():
    a, b = (torch.randn(200, 200).triu(-6).tril(6) for _ in range(2))
    left, right = (ta.decompose(matrix, "cycle", k=2) for matrix in (a, b))
    product, info = ta.matmul(left, right, method="cycle", tol=1e-4, return_info=True)
    assert (info.method, info.k) == ("cycle", 16)
    assert relative_error(product, a.double() @ b.double()) < 1e-4


def test_what_one_kernel_prepared_is_not_given_to_another():
    a, b = torch.randn(2, 70, 70)
    left, right = ta.decompose(a, k=4), ta.decompose(b, k=4)
    for name in native.available_kernels() * 2:
        with native.using_kernel(name):
            assert relative_error(ta.matmul(left, right, residue="int8"), a @ b) < 0.02
