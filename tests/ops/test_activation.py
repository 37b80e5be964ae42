import pytest
import torch
import torch.nn.functional as F

from torchapprox.ops.linear.activation import activate

ORACLES = {
    "relu": F.relu,
    "gelu": F.gelu,
    "gelu_tanh": lambda x: F.gelu(x, approximate="tanh"),
    "silu": F.silu,
    "quick_gelu": lambda x: x * torch.sigmoid(1.702 * x),
}


@pytest.mark.parametrize("kind", ORACLES)
@pytest.mark.parametrize("count", [0, 1, 31, 70_001])
def test_agrees_with_float64(kernel, kind, count):
    values = torch.cat(
        [torch.linspace(-12, 12, count), torch.tensor([0, 1e-40, 90, -90, 1e30, -1e30])[:count]]
    )
    found = activate(values, kind)
    if (kernel, kind) == ("torch", "gelu"):  # torch's own, whose error depends on the processor
        assert torch.equal(found, F.gelu(values))
    else:
        torch.testing.assert_close(found.double(), ORACLES[kind](values.double()), rtol=5e-7, atol=1e-6)


@pytest.mark.parametrize("kind", ORACLES)
def test_nan_strides_and_gradients(kernel, kind):
    assert activate(torch.tensor([torch.nan]), kind).isnan().all()
    values = torch.randn(9, 14)[:, ::2]
    torch.testing.assert_close(activate(values, kind), ORACLES[kind](values))
    assert activate(torch.randn(5, requires_grad=True), kind).requires_grad
