import ast
import inspect
import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from studies.paper.matrices import make_pair, read_matrix_market, read_photograph, relative_error

from torchapprox.decompositions import decompose
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.ops.runtime import native
from torchapprox.products import matmul

every_decomposition = pytest.mark.parametrize("method", TRUNCATIONS)
every_setting = pytest.mark.parametrize(
    "settings",
    [{"method": name, "k": 4} for name in [*TRUNCATIONS, "auto", "sampling"]]
    + [{"tol": 0.05}, {"method": "svd", "tol": 0.05}, {"method": "svd", "k": 4, "residue": "int8"}],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
sizes = st.integers(1, 37)


def exact(a, b):
    double = torch.promote_types(a.dtype, torch.float64)
    return a.to(double) @ b.to(double)


@pytest.mark.parametrize(("first", "second"), list(itertools.product(TRUNCATIONS, repeat=2)))
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_orders_are_the_papers_formulas(first, second, dtype):
    a, b = torch.randn(43, 31, dtype=dtype), torch.randn(31, 37, dtype=dtype)
    for sides in (("left", "right"), ("right", "left")):
        left, right = decompose(a, first, k=5, side=sides[0]), decompose(b, second, k=4, side=sides[1])
        assert (matmul(left, right, order=0) - exact(left.dense(), right.dense())).norm() < 1e-5 * (
            a @ b
        ).norm()
        assert (
            relative_error(matmul(left, right), exact(a, b) - exact(left.residue(), right.residue())) < 1e-5
        )


@given(
    st.sampled_from(list(TRUNCATIONS)),
    st.tuples(sizes, sizes, sizes),
    st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64]),
    st.sampled_from(["plain", "transposed", "sliced", "expanded"]),
)
def test_every_component_gives_the_exact_product(method, shape, dtype, layout):
    a, b = (
        {
            "plain": lambda rows, columns: torch.randn(rows, columns, dtype=dtype),
            "transposed": lambda rows, columns: torch.randn(columns, rows, dtype=dtype).mH,
            "sliced": lambda rows, columns: torch.randn(2 * rows, 3 * columns, dtype=dtype)[1::2, ::3],
            "expanded": lambda rows, columns: torch.randn(columns, dtype=dtype).expand(rows, -1),
        }[layout](*size)
        for size in (shape[:2], shape[1:])
    )
    product = matmul(a, b, method=method, k=40)
    assert product.dtype == dtype
    assert product.is_contiguous()
    assert (product - exact(a, b)).norm() <= max(torch.finfo(dtype).eps, 1e-5) * a.norm() * b.norm()


@every_setting
@pytest.mark.parametrize(
    "shapes",
    [
        ((9,), (9,)),
        ((9,), (2, 9, 4)),
        ((3, 5, 9), (9,)),
        ((2, 1, 5, 9), (3, 9, 4)),
        ((0, 9), (9, 4)),
        ((5, 0), (0, 4)),
        ((0, 5, 9), (9, 4)),
    ],
    ids=str,
)
def test_shapes_are_torchs(settings, shapes):
    a, b = (torch.rand(shape) for shape in shapes)
    product = matmul(a, b, **settings)
    assert product.shape == (a @ b).shape
    assert (product - a @ b).norm() <= 0.7 * (a @ b).norm()


@pytest.mark.parametrize("method", [*TRUNCATIONS, "auto", "sampling"])
def test_a_size_is_for_each_matrix_of_a_batch(method):
    settings = {"method": method, "k": 4}
    a, b = torch.rand(3, 20, 24) * torch.tensor([1e-6, 1, 1e6])[:, None, None], torch.rand(24, 16)
    product, info = matmul(a, b, return_info=True, **settings)
    alone = [matmul(matrix, b, return_info=True, **settings) for matrix in a]
    assert torch.equal(product, torch.stack([result for result, _ in alone]))
    assert info.estimated_error == max(each.estimated_error for _, each in alone)


@every_decomposition
def test_a_decomposition_stands_for_its_matrix(method):
    a, b = torch.rand(2, 30, 24), torch.rand(24, 40)
    whole = matmul(a[0], b, method=method, k=5)
    assert torch.equal(matmul(decompose(a[0], method, k=5, side="left"), b), whole)
    parts = decompose(b, method, k=5)
    assert torch.equal(matmul(a, parts)[1], matmul(decompose(a[1], method, k=5, side="left"), parts))
    _, info = matmul(a, parts, method="cycle", k=7, return_info=True)
    assert (info.method, info.k) == ("cycle" if method == "cycle" else ("cycle", method), 7)


def test_auto_chooses_for_each_factor():
    band, low_rank = torch.randn(200, 200).triu(-2).tril(2), torch.randn(200, 6) @ torch.randn(6, 200)
    assert matmul(band, low_rank, method="auto", s=1, return_info=True)[1].method == ("cycle", "svd")


def test_sfft_orientation_follows_the_residue_product():
    a, b = make_pair("kappa", "kappa", 200, seed=0)
    left = decompose(a, "sfft", k=100, side="left")
    rows, columns = (decompose(b, "sfft", k=100, along=along) for along in ("rows", "columns"))
    assert columns.residue_norm() < rows.residue_norm()
    assert relative_error(matmul(left, rows), a @ b) < 0.7 * relative_error(matmul(left, columns), a @ b)
    assert torch.equal(matmul(a, b, method="sfft", k=100), matmul(left, rows))


def test_sfft_orientation_at_zeroth_order_keeps_the_mean():
    a, b = torch.rand(200, 200), torch.rand(200, 200)
    assert relative_error(matmul(a, b, method="sfft", s=1, order=0), a @ b) < 0.05


@every_decomposition
def test_each_refinement_lowers_the_error(method):
    a, b = make_pair("type2", "type2", 96, seed=0)
    errors = [relative_error(matmul(a, b, method=method, k=16, refine=rounds), a @ b) for rounds in range(3)]
    assert errors[2] < 0.9 * errors[1] < 0.81 * errors[0]


@every_decomposition
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_int8_residue(method, dtype):
    a, b = torch.randn(70, 131, dtype=dtype), torch.randn(131, 50, dtype=dtype)
    product, info = matmul(a, b, method=method, k=3, residue="int8", return_info=True)
    assert 1e-3 < relative_error(product, exact(a, b)) < 0.02
    assert info.route == "int8"


def test_sampling_has_no_bias_and_the_known_variance():
    a, b = torch.rand(12, 50) * torch.rand(50), torch.rand(50, 10)
    a[:, -1] = 0
    draws = torch.stack([matmul(a, b, method="sampling", k=20, seed=seed) for seed in range(400)])
    variance = ((a.norm(dim=0) * b.norm(dim=1)).sum() ** 2 - (a @ b).norm() ** 2) / 20
    assert float((draws - a @ b).square().sum() / 400) == pytest.approx(float(variance), rel=0.1)
    assert (draws.mean(0) - a @ b).norm() < 2 * (variance / 400).sqrt()


@every_setting
def test_seed_is_its_own_and_operands_are_untouched(settings):
    a, b = torch.rand(40, 30), torch.rand(30, 20)
    copies, state = (a.clone(), b.clone()), torch.get_rng_state()
    first = matmul(a, b, seed=5, **settings)
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(99)
    with torch.autocast("cpu"), torch.inference_mode():
        assert torch.equal(matmul(a, b, seed=5, **settings), first)
    assert all(map(torch.equal, (a, b), copies))
    if settings.get("method") in ("svd", "sampling"):
        assert not torch.equal(matmul(a, b, seed=6, **settings), first)


@every_setting
def test_no_tensor_is_made_on_the_default_device(settings):
    a, b = torch.rand(40, 30), torch.rand(30, 20)
    with torch.device("meta"):
        product = matmul(a, b, **settings)
    assert torch.equal(product, matmul(a, b, **settings))
    assert matmul(a.to("meta"), b.to("meta"), **settings).shape == (40, 20)


@every_setting
def test_plain_torch_agrees_with_the_kernels(settings):
    a, b = torch.rand(70, 90), torch.rand(90, 50)
    with native.using_kernel("torch"):
        reference = matmul(a, b, **settings)
    assert relative_error(matmul(a, b, **settings), reference) < 1e-3


@every_setting
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_nan_and_infinity_land_where_the_exact_product_has_them(settings, value):
    for broken in range(2):
        factors = [torch.rand(20, 20), torch.rand(20, 20)]
        factors[broken][3, 4] = value
        product, info = matmul(*factors, return_info=True, **settings)
        torch.testing.assert_close(product, factors[0] @ factors[1], equal_nan=True)
        assert info.route == "exact"


@every_setting
def test_zero_factor(settings):
    for a, b in itertools.permutations([torch.zeros(20, 20), torch.rand(20, 20)]):
        product, info = matmul(a, b, return_info=True, **settings)
        assert not product.any()
        assert info.estimated_error == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128])
def test_exactly_dependent_rows(dtype):
    for size in range(2, 70):
        a, b = (torch.randn(size, dtype=dtype).expand(size + 1, -1) for _ in range(2))
        assert relative_error(matmul(a, b.T, method="svd", k=size), exact(a, b.T)) < 1e-4


def test_a_factor_of_low_rank_gives_the_exact_product():
    a, b = torch.randn(60, 2) @ torch.randn(2, 50), torch.randn(50, 40)
    assert relative_error(matmul(a, b, method="svd", k=8), exact(a, b)) < 1e-5


@every_setting
@pytest.mark.parametrize("scales", [(2.0**100, 2.0**-110), (2.0**-50, 2.0**-50), (2.0**55, 2.0**55)])
def test_scale_changes_nothing(settings, scales):
    a, b = torch.rand(30, 40), torch.rand(40, 20)
    product = matmul(a * scales[0], b * scales[1], **settings).double() / math.prod(scales)
    assert relative_error(product, matmul(a, b, **settings)) < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_gradient_is_the_exact_products(dtype):
    a, b = (torch.rand(shape, dtype=dtype, requires_grad=True) for shape in ((2, 20, 16), (16, 12)))
    grad = torch.randn(2, 20, 12, dtype=dtype)
    found = torch.autograd.grad(matmul(a, b, method="svd", k=3).mul_(2), (a, b), grad)
    torch.testing.assert_close(found, torch.autograd.grad(2 * a @ b, (a, b), grad))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"b": torch.ones(5, 4)}, r"a of shape \(4, 4\) and b of shape \(5, 4\)"),
        ({"a": torch.ones(2, 4, 4), "b": torch.ones(3, 4, 4)}, "batch dimensions"),
        ({"a": torch.tensor(1.0)}, "a must have at least one"),
        ({"a": [[1.0]]}, "a must be a tensor"),
        ({"b": torch.ones(4, 4).long()}, "b must have a floating-point"),
        ({"b": torch.ones(4, 4).to_sparse()}, "b must be a dense"),
        ({"b": torch.ones(4, 4).double()}, "one dtype"),
        ({"b": torch.ones(4, 4, device="meta")}, "one device"),
        ({"method": "qr"}, "method must be one of"),
        ({"method": ("svd", "sampling")}, "each method of a pair"),
        ({"method": ("svd",)}, "method must be one name or a pair"),
        *[({"tol": tol}, "tol must be") for tol in (0, -1, math.nan, "0.1")],
        ({"k": 2, "s": 1}, "k or s"),
        ({"k": 2, "tol": 0.1}, "tol or a size"),
        ({"k": 1.5}, "k must be an integer"),
        ({"s": 0}, "s must be positive"),
        ({"order": 2}, "order must"),
        ({"residue": "int4"}, "residue must"),
        ({"residue": "int8", "order": 0}, "residue='int8'"),
        ({"refine": 1, "method": "sampling"}, "refine"),
        ({"seed": None}, "seed must"),
        ({"b": decompose(torch.ones(4, 4)), "method": ("svd", "cycle")}, "decomposed by 'svd'"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        matmul(**{"a": torch.ones(4, 4), "b": torch.ones(4, 4), **settings})


@every_decomposition
@pytest.mark.parametrize("name", ["494_bus", "dwt_878", "lp_e226", "west0479", "young1c"])
def test_real_matrices(shared_data, method, name):
    a = read_matrix_market(shared_data / "matrices" / f"{name}.mtx")
    b = a if a.shape[0] == a.shape[1] else a.T
    left, right = decompose(a, method, s=1, side="left"), decompose(b, method, s=1)
    product, info = matmul(left, right, return_info=True)
    assert relative_error(product + left.residue() @ right.residue(), a @ b) < 1e-12
    assert info.estimated_error == pytest.approx(relative_error(product, a @ b), rel=0.5, abs=1e-12)


@pytest.mark.parametrize("method", ["svd", "circulant", "sfft", "fourier"])
def test_photographs_reach_a_few_percent(shared_data, method):
    for names in itertools.combinations(["astronaut.png", "camera.png", "hubble_deep_field.jpg"], 2):
        a, b = (read_photograph(shared_data / "images" / name, 350).float() for name in names)
        assert relative_error(matmul(a, b, method=method, s=3), exact(a, b)) < 0.03


def test_every_signature_spells_out_the_same_keywords():
    source = ast.parse(inspect.getsource(inspect.getmodule(matmul)))
    *overloads, actual = (node.args for node in source.body if getattr(node, "name", "") == "matmul")
    assert len(overloads) == 3
    for overload in overloads:
        assert overload.kwarg is None
        assert list(map(ast.unparse, overload.kwonlyargs[:-1])) == list(
            map(ast.unparse, actual.kwonlyargs[:-1])
        )
