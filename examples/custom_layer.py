"""Replace one layer of your own model, and see what it costs."""

import torch
from torch import nn

import torchapprox as ta

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(1024, 4096), nn.GELU(), nn.Linear(4096, 10)).eval()

# Real features are often like these: a few directions far larger than the rest.
directions = torch.randn(4, 1024)
typical, unseen = (torch.randn(1024, 1024) + 5 * torch.randn(1024, 4) @ directions).split(512)

with torch.no_grad():
    exact = model(unseen)
    dense = model[0]
    for calibration in (None, typical):
        model[0] = layer = ta.ApproxLinear.from_linear(dense, calibration=calibration)
        error = (model(unseen) - exact).norm() / exact.norm()
        print(f"layer's error {layer.error:.2%} on {layer.error_source}; model's error {error:.2%}")

print(f"{layer.weight_bytes / dense.weight.nbytes:.2f} of the dense bytes, on the {ta.kernel_name()} kernel")
