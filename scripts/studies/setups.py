"""Exact float32 set-ups that are quicker than the stock model: the fair baselines for an approximation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from torchapprox.bench.models import shallow_copy

Product = Callable[[torch.Tensor], torch.Tensor]


def onednn_product(linear: nn.Linear, rows: int) -> Product:
    """`linear` on oneDNN, with its weight packed ahead for calls of about `rows` rows."""
    if not torch.backends.mkldnn.is_available():
        raise RuntimeError("this build of torch has no oneDNN")
    weight = torch.ops.mkldnn._reorder_linear_weight(linear.weight.detach().contiguous(), rows)
    bias = None if linear.bias is None else linear.bias.detach()
    return lambda inputs: torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")


class _ProductLayer(nn.Module):
    def __init__(self, product: Product) -> None:
        super().__init__()
        self.product = product  # a closure, so that copies of the model share the packed weight

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.product(inputs)


def with_torch_layers(model: nn.Module) -> Any:
    """A copy with `nn.Linear` in place of `Conv1D`, and torch's own GELU. Other tools optimise those best."""

    def plain(module: nn.Module) -> nn.Module:
        if isinstance(module, NewGELUActivation):
            return nn.GELU(approximate="tanh")
        if isinstance(module, Conv1D):
            linear = nn.Linear(module.nx, module.nf, device="meta")
            linear.weight, linear.bias = nn.Parameter(module.weight.detach().T.contiguous()), module.bias
            return linear
        return module

    return _swapped(model, plain)


def on_onednn(model: nn.Module, rows: int) -> Any:
    """A copy whose linear layers run on oneDNN, which on some processors is much quicker than MKL."""

    def packed(module: nn.Module) -> nn.Module:
        return _ProductLayer(onednn_product(module, rows)) if isinstance(module, nn.Linear) else module

    return _swapped(with_torch_layers(model), packed)


def with_exact_work(model: nn.Module) -> Any:
    """A copy with torchapprox's attention kernel and activations, and nothing approximated."""
    from torchapprox.blocks.fusion import fuse

    fused = shallow_copy(model)
    fuse(fused)
    return fused


def _swapped(model: nn.Module, replacement: Callable[[nn.Module], nn.Module]) -> Any:
    copy = shallow_copy(model)
    for parent in list(copy.modules()):
        for name, child in parent.named_children():
            setattr(parent, name, replacement(child))
    return copy.eval()
