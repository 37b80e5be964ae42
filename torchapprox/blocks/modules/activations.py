"""Activation modules that make one native pass over their input, where torch's formula makes several."""

import functools
from typing import Any

import torch
from torch import Tensor, nn
from transformers import activations as stock

from torchapprox.blocks.guards.stock_code import code_of
from torchapprox.blocks.subclasses import Fused, stock_class
from torchapprox.ops.linear.activation import activate
from torchapprox.ops.runtime import native

SETTINGS = ("approximate", "act")  # the attributes that `kind_of` reads

_KINDS: dict[type, str] = {
    nn.ReLU: "relu",
    nn.SiLU: "silu",
    nn.GELU: "gelu",
    stock.SiLUActivation: "silu",
    stock.GELUActivation: "gelu",
    stock.NewGELUActivation: "gelu_tanh",
    stock.GELUTanh: "gelu_tanh",
    stock.QuickGELUActivation: "quick_gelu",
}
_FUNCTIONS = torch.relu, nn.functional.relu, nn.functional.gelu, nn.functional.silu


def kind_of(module: nn.Module) -> str | None:
    """The module's name in `ACTIVATIONS`, or None if it computes something else."""
    kind, own = _KINDS.get(stock_class(type(module))), vars(module)
    if kind is None or ("act" in own and not _computes(own["act"], kind)):
        return None
    return "gelu_tanh" if own.get("approximate") == "tanh" else kind


def name_of(function: Any) -> str | None:
    """The same for one of torch's functions."""
    return next((known.__name__ for known in _FUNCTIONS if function is known), None)


def _computes(function: Any, kind: str) -> bool:
    """transformers' GELU modules keep the function that they call as an attribute."""
    if isinstance(function, functools.partial) and kind == "gelu_tanh":
        return function.func is nn.functional.gelu and function.keywords == {"approximate": "tanh"}
    return function is nn.functional.gelu and kind == "gelu"


class OnePass(Fused):
    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        plain = native.unobserved() and len(args) == 1 and not (kwargs or vars(self).get("inplace"))
        if plain and (kind := kind_of(self)) and not code_of(type(self)).replaced():
            return activate(args[0], kind)
        return self.stock_class.forward(self, *args, **kwargs)


def has_one_pass(kind: type) -> bool:
    return kind in _KINDS
