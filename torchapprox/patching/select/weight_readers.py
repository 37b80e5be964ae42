"""Find layers whose weight another module computes with.

Replacing such a layer gains nothing: its dense matrix would be rebuilt on every call.
"""

import dis
import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from torchapprox.compat.torch_internals import leaves

_METADATA = {"dtype", "device", "shape", "size", "ndim", "dim", "numel", "requires_grad", "is_cuda"}


class WeightWatcher(TorchFunctionMode):
    """While a model runs, collects in `read` the layers whose weight is used outside their own call."""

    def __init__(self, layers: Mapping[str, nn.Module]) -> None:
        super().__init__()
        self._weights = {id(layer.weight): (name, layer.weight) for name, layer in layers.items()}
        self.running: str | None = None  # the layer that is being called
        self.read: set[str] = set()

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor | tuple) and not isinstance(result, torch.Size):
            for argument in leaves((args, kwargs)):
                name, _ = self._weights.get(id(argument), (None, None))
                if name is not None and name != self.running:
                    self.read.add(name)
        return result


def code_reads_weight(model: nn.Module, name: str) -> bool:
    """Whether the code of a module that contains the layer `name` computes with that layer's weight.

    This is for layers that calibration did not reach, such as all of an uncalibrated WavLM's. It finds
    `self.child.weight`, but not a weight reached through a variable. A miss costs speed, never correctness.
    """
    path = name.split(".")
    for depth in range(len(path)):
        owner = model.get_submodule(".".join(path[:depth]))
        # These two read weights only on a fused path, which `swap` turns off.
        if isinstance(owner, nn.TransformerEncoderLayer | nn.TransformerEncoder):
            continue
        if tuple(path[depth:]) in _weights_used(type(owner)):  # type: ignore[arg-type]
            return True
    return False


def code_reads_table(model: nn.Module, name: str) -> bool:
    """`code_reads_weight` for an embedding table, whose own subclass may read the weight too."""
    kinds = type(model.get_submodule(name)).__mro__
    subclasses = kinds[: kinds.index(nn.Embedding)]
    return code_reads_weight(model, name) or any(
        () in _weights_used(kind) for kind in subclasses if "forward" in vars(kind)
    )


@cache
def _weights_used(module_type: type) -> frozenset[tuple[str, ...]]:
    """Each path p for which `forward`, or a method that it names, computes with `self.p.weight`."""
    used = set()
    pending, visited = ["forward"], set()
    while pending:
        visited.add(method_name := pending.pop())
        method = inspect.getattr_static(module_type, method_name, None)
        if not inspect.isfunction(method) or not inspect.isfunction(method := inspect.unwrap(method)):
            continue
        for chain in _attribute_chains(method):
            if chain[0] not in visited:
                pending.append(chain[0])
            if "weight" in chain:
                position = chain.index("weight")
                if _METADATA.isdisjoint(chain[position:]):
                    used.add(tuple(chain[:position]))
    return frozenset(used)


def _attribute_chains(method: Callable) -> list[list[str]]:
    """Lists each `self.a.b` in `method` as ["a", "b"], except those passed to `isinstance`.

    It reads bytecode, because a class that was defined at a prompt has no source.
    """
    chains: list[list[str]] = []
    chain: list[str] | None = None
    previous = None
    for step in dis.get_instructions(method):
        # Python 3.13 loads two locals in one step.
        value = step.argval[-1] if isinstance(step.argval, tuple) and step.argval else step.argval
        if step.opname == "EXTENDED_ARG":
            continue
        if chain is not None and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(value)
        elif chain is not None and step.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and type(value) is int:
            chain.append(str(value))  # self.layers[0]
        elif (
            step.opname.startswith(("LOAD_FAST", "LOAD_DEREF"))
            and value == "self"
            and previous != "isinstance"
        ):
            chains.append(chain := [])
        elif step.opname != "BINARY_SUBSCR" and step.argrepr != "[]":
            chain = None
        previous = value
    return [chain for chain in chains if chain]
