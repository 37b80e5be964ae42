"""A module whose weights are parameters of its own, once those have been split into linear layers.

Such a parameter is a stack: of experts, or of attention's projections. A subclass says how they lie in it.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import torch
from accelerate.utils import align_module_device
from torch import Tensor, nn

from torchapprox.compat.torch_internals import make_wrapper_subclass
from torchapprox.compat.transformers_internals import mark_initialized
from torchapprox.nn.lazy_weight import LazyWeight
from torchapprox.patching.structure import running_device


@mark_initialized
class Unstacked(nn.Module):
    """The base of the mixins. The static methods take a module in either state, stacked or not."""

    stacked_class: type[nn.Module]

    @staticmethod
    @abc.abstractmethod
    def stack_names(module: Any) -> tuple[str, ...]: ...

    @staticmethod
    @abc.abstractmethod
    def stack_shape(module: Any, layers: Sequence[Any]) -> tuple[int, ...]: ...

    @staticmethod
    @abc.abstractmethod
    def matrices(module: Any, name: str, stack: Tensor) -> Tensor:
        """A stack, viewed as (layers, out, in)."""

    @staticmethod
    @abc.abstractmethod
    def children_for(name: str, layers: list[nn.Module]) -> dict[str, nn.Module]:
        """The submodules that hold a stack's layers."""

    @staticmethod
    @abc.abstractmethod
    def in_order(names: Sequence[str]) -> list[str]:
        """The names of the module's parameters, in the order in which its own class lists them."""

    @abc.abstractmethod
    def layers_of(self, name: str) -> list[Any]: ...

    @classmethod
    def stacked(cls, module: Any, name: str, layers: Sequence[Any]) -> Tensor:
        """A stack, rebuilt from its layers."""
        shape, dtype = cls.stack_shape(module, layers), layers[0].weight.dtype
        stack = torch.empty(shape, dtype=dtype, device=running_device(layers[0]))
        for place, layer in zip(cls.matrices(module, name, stack), layers, strict=True):
            with align_module_device(layer):
                place.copy_(layer.weight.detach())
        return stack

    def lazy_stack(self, name: str) -> Tensor:
        """A read-only stand-in for a stack."""
        layers = self.layers_of(name)
        build = functools.partial(self.stacked, self, name, layers)
        if torch.compiler.is_compiling() or make_wrapper_subclass is None:
            return build()
        shape = self.stack_shape(self, layers)
        return LazyWeight(build, shape, layers[0].weight.dtype, running_device(layers[0]))
