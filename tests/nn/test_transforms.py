"""Derivatives of every kind, against the dense layer in float64."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

import torchapprox as ta


def dual_tangent(function, point):
    with torch.no_grad(), forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(point, point.cos()))).tangent


def energy(function):
    return lambda point: function(point).square().sum()


TRANSFORMS = {
    "jvp": lambda function, point: func.jvp(function, (point,), (point.cos(),))[1],
    "dual": dual_tangent,
    "grad": lambda function, point: func.grad(energy(function))(point),
    "vmap": lambda function, point: func.vmap(function, in_dims=1, out_dims=1)(point[None].transpose(0, 1)),
    "vmap of grad": lambda function, point: func.vmap(func.grad(energy(function)))(
        torch.stack([point, -point])
    ),
    "jacfwd": lambda function, point: func.jacfwd(lambda scales: function(point * scales))(point[0, :, :1]),
    "jacrev": lambda function, point: func.jacrev(lambda each: function(each)[..., -1, :3])(point),
    "hessian": lambda function, point: func.hessian(energy(lambda scales: function(point * scales)))(
        point[0, :, :1]
    ),
}
any_transform = pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)


@any_transform
def test_through_a_layer(kit, kernel, transform):
    dense, point = nn.Linear(200, 90), torch.randn(1, 4, 200)
    layer = ta.ApproxLinear.from_linear(dense)
    assert kit.error(transform(layer, point), transform(dense.double(), point.double())) < 0.02


@any_transform
@pytest.mark.parametrize("kind", ["gpt2", "llama"])
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_through_a_model(kit, transform, kind, monkeypatch):
    monkeypatch.setattr("torchapprox.ops.has_quick_int8", lambda device: True)

    def through(model, point):
        with nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):  # torch's quick one has no forward mode
            return transform(lambda rows: model(inputs_embeds=rows, use_cache=False).logits, point)

    point = torch.randn(1, 13, 256) / 20
    model = kit.patched(kind).requires_grad_(False)
    assert kit.error(through(model, point), through(kit.model(kind).double(), point.double())) < 0.06


@pytest.mark.parametrize("name", ["jvp", "dual", "grad", "vmap"])
@pytest.mark.filterwarnings("ignore:this config costs more")
@pytest.mark.parametrize("config", [ta.ApproxConfig(residue="drop", k=64), ta.ApproxConfig.first_order(k=64)])
def test_through_the_other_layers_at_full_rank(kit, name, config):
    dense, point = nn.Linear(64, 90), torch.randn(1, 4, 64)
    layer, transform = ta.ApproxLinear.from_linear(dense, config), TRANSFORMS[name]
    assert kit.error(transform(layer, point), transform(dense.double(), point.double())) < 0.02


def test_the_bias_has_derivatives_and_an_ensemble_maps(kit):
    layers, rows = [ta.ApproxLinear(64, 32) for _ in range(2)], torch.randn(5, 64)
    gradient = func.grad(lambda bias: func.functional_call(layers[0], {"bias": bias}, rows).sum())(
        layers[0].bias
    )
    assert torch.equal(gradient, torch.full((32,), 5.0))
    mapped = func.vmap(lambda *state: func.functional_call(layers[0], state, rows))(
        *func.stack_module_state(layers)
    )
    assert kit.error(mapped, torch.stack([layer(rows) for layer in layers])) < 1e-6
