"""Find out by trial whether a linear layer's own `forward` is the plain product."""

import copy
import inspect
import itertools
from typing import Any

import torch
from accelerate.utils import align_module_device
from torch import nn

from torchapprox.compat.torch_internals import DispatchMode

# The only operators allowed. Any other, such as a clamp, a cast or a scale, might change the result for
# inputs that the trial does not cover.
_PRODUCTS = {"mm", "addmm", "bmm", "linear", "matmul"}
_HARMLESS = {"add", "add_", "t", "transpose", "permute", "view", "_unsafe_view", "expand", "clone", "detach"}


class _Operators(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.seen: list[str] = []

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen.append(operator.overloadpacket.__name__)
        return operator(*args, **(kwargs or {}))


def is_plain_product(layer: nn.Module) -> bool:
    """Whether the layer's `forward` computes what `nn.Linear`'s does. It runs on copies, without hooks."""
    if not isinstance(layer, nn.Linear) or len(inspect.signature(type(layer).forward).parameters) != 2:
        return False
    try:
        cases = itertools.product((torch.float32, torch.bfloat16), (False, True), ((3,), (2, 3)))
        return all(_uses_plain_operators(layer, *case) for case in cases) and _gives_the_product(layer)
    except Exception:  # it failed on an input that nn.Linear accepts
        return False


def _stand_in(layer: nn.Linear, training: bool, **parameters: Any) -> Any:
    twin = copy.copy(layer)
    vars(twin).update(_parameters=parameters, training=training)
    return twin


def _uses_plain_operators(
    layer: nn.Linear, dtype: torch.dtype, training: bool, leading: tuple[int, ...]
) -> bool:
    def empty(*shape: int) -> torch.Tensor:
        return torch.empty(shape, dtype=dtype, device="meta")

    bias = None if layer.bias is None else empty(layer.out_features)
    twin = _stand_in(layer, training, weight=empty(layer.out_features, layer.in_features), bias=bias)
    rows, attributes = empty(*leading, layer.in_features), dict(vars(twin))
    with _Operators() as operators:
        out = type(layer).forward(twin, rows)
    records = vars(twin).keys() != attributes.keys() or any(
        vars(twin)[n] is not v for n, v in attributes.items()
    )
    others = [name for name in operators.seen if name not in _HARMLESS]
    return not records and len(others) == 1 and others[0] in _PRODUCTS and out.shape[:-1] == leading


def _gives_the_product(layer: nn.Linear) -> bool:
    generator = torch.Generator().manual_seed(0)
    with align_module_device(layer):
        weight = layer.weight.detach().float()

    def noise(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(weight.device)

    rows, bias = noise(2, 2, layer.in_features), None if layer.bias is None else noise(layer.out_features)
    exact = nn.functional.linear(rows, weight, bias)
    outputs = (
        type(layer).forward(_stand_in(layer, mode, weight=weight, bias=bias), rows) for mode in (False, True)
    )
    return all(out.shape == exact.shape and (out - exact).norm() <= 1e-5 * exact.norm() for out in outputs)
