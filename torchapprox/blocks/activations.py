"""Activation modules that make one pass over their input."""

from typing import Any

from torch import Tensor, nn
from transformers import activations as stock

from torchapprox.ops.linear.activation import activate


class OnePass(nn.Module):
    kind: str

    def forward(self, input: Tensor) -> Tensor:
        if getattr(self, "inplace", False):
            return super().forward(input)
        return activate(input, self.kind)


class OnePassReLU(OnePass, nn.ReLU):
    kind = "relu"


class OnePassSiLU(OnePass, nn.SiLU):
    kind = "silu"


class OnePassGELU(OnePass, nn.GELU):
    @property
    def kind(self) -> str:  # type: ignore[override]
        return "gelu_tanh" if self.approximate == "tanh" else "gelu"


class OnePassSiLUActivation(OnePass, stock.SiLUActivation):
    kind = "silu"


class OnePassGELUActivation(OnePass, stock.GELUActivation):
    kind = "gelu"


class OnePassNewGELUActivation(OnePass, stock.NewGELUActivation):
    kind = "gelu_tanh"


class OnePassGELUTanh(OnePass, stock.GELUTanh):
    kind = "gelu_tanh"


SUBCLASSES: dict[type, Any] = {subclass.__bases__[1]: subclass for subclass in OnePass.__subclasses__()}


def kind_of(module: nn.Module) -> str | None:
    """The module's name in `ops.activation.ACTIVATIONS`, whether or not it has its subclass."""
    subclass = SUBCLASSES.get(type(module), type(module))
    if subclass not in SUBCLASSES.values():
        return None
    kind: Any = subclass.kind
    return kind if isinstance(kind, str) else kind.fget(module)
