"""`torch.func` and forward mode give `matmul` the exact product's derivatives."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

import torchapprox as ta

SETTINGS = [{}, {"k": 4}, {"method": "circulant", "k": 4, "residue": "int8"}, {"method": "sfft", "tol": 0.1}]


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("shapes", [((24, 32), (32, 16)), ((32,), (2, 32, 16)), ((2, 1, 8, 32), (3, 32, 8))])
def test_values_are_the_plain_calls_and_derivatives_the_exact_products(settings, shapes):
    def ours(a, b):
        return ta.matmul(a, b, **settings)

    factors, tangents = (tuple(map(torch.randn, shapes)) for _ in range(2))
    value, tangent = func.jvp(ours, factors, tangents)
    assert torch.equal(value, ours(*factors))
    torch.testing.assert_close(tangent, func.jvp(torch.matmul, factors, tangents)[1])
    found, expected = (func.vjp(product, *factors)[1](tangent) for product in (ours, torch.matmul))
    torch.testing.assert_close(found, expected)
    with forward_ad.dual_level():
        dual = ours(factors[0], forward_ad.make_dual(factors[1], tangents[1]))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, factors[0] @ tangents[1])


@pytest.mark.parametrize("dims", [(0, None), (None, 1), (-1, 0)])
@pytest.mark.parametrize("shapes", [((24, 32), (32, 16)), ((32,), (2, 32, 16)), ((2, 8, 32), (32,))])
def test_vmap_gives_each_members_own_product(shapes, dims):
    members = [
        [torch.randn(shape)] * 3 if dim is None else torch.randn(3, *shape)
        for shape, dim in zip(shapes, dims, strict=True)
    ]
    factors = [
        each[0] if dim is None else each.movedim(0, dim) for each, dim in zip(members, dims, strict=True)
    ]
    expected = torch.stack([ta.matmul(a, b, method="svd", k=4) for a, b in zip(*members, strict=True)])
    found = func.vmap(lambda a, b: ta.matmul(a, b, method="svd", k=4), dims)(*factors)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "transform", [func.jacrev, func.jacfwd, func.hessian, lambda f: func.vmap(func.grad(f))]
)
def test_transforms_nest(transform):
    a, b = torch.randn(3, 6, dtype=torch.float64), torch.randn(6, 6, dtype=torch.float64)
    found, expected = (
        transform(lambda a, product=product: product(a, b * a.sum()).sum())(a)
        for product in (lambda a, b: ta.matmul(a, b, k=2), torch.matmul)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("method", ["svd", "circulant", "sfft", "cycle", "fourier"])
def test_a_decomposition_made_under_a_transform_is_a_constant_that_outlives_it(method):
    a, b, made = torch.randn(32, 32), torch.randn(32, 32), []

    def loss(a, b):
        made.append(parts := ta.decompose(b, method, k=4).mT)
        assert ta.products.estimates.sketched_error(a, b, ta.matmul(a, b, k=4)) > 0
        return (ta.matmul(a, parts) + a @ parts.approximation + parts.residue() * parts.residue_norm()).sum()

    for_a, for_b = func.grad(loss, (0, 1))(a, b)
    plain = ta.decompose(b, method, k=4).mT
    torch.testing.assert_close(for_a, torch.ones_like(a) @ (b + plain.dense().T), atol=1e-4, rtol=1e-4)
    assert not for_b.any() and torch.equal(ta.matmul(a, made[0]), ta.matmul(a, plain))


def test_vmap_refuses_to_decompose_a_batch_and_still_warns():
    with pytest.raises(RuntimeError, match="vmap cannot batch the matrices of decompose"):
        func.vmap(lambda each: ta.decompose(each).dense())(torch.randn(2, 8, 8))
    with pytest.warns(RuntimeWarning, match="out of reach"):
        func.vmap(lambda each: ta.matmul(each, each, tol=1e-12))(torch.randn(2, 8, 8))
