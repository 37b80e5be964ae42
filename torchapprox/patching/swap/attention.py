"""How `nn.MultiheadAttention` holds the weights of its queries, keys and values."""

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchapprox.nn.attention import INPUT_LAYERS, SplitAttention
from torchapprox.nn.lazy_weight import READ_ONLY
from torchapprox.patching.swap.unstacked import Unstacked

_JOINED, _APART = "in_proj_weight", tuple(f"{name}_weight" for name in INPUT_LAYERS)


def _layer_names(stack: str) -> tuple[str, ...]:
    return INPUT_LAYERS if stack == _JOINED else (stack.removesuffix("_weight"),)


class UnstackedAttention(SplitAttention, Unstacked):
    """Its stacks can still be read under their own names, as torch's encoder does."""

    @staticmethod
    def stack_names(module: Any) -> tuple[str, ...]:
        return (_JOINED,) if module.kdim == module.vdim == module.embed_dim else _APART

    @staticmethod
    def stack_shape(module: Any, layers: Sequence[Any]) -> tuple[int, ...]:
        outputs, inputs = layers[0].weight.shape
        return len(layers) * outputs, inputs

    @staticmethod
    def matrices(module: Any, name: str, stack: Tensor) -> Tensor:
        return stack.unflatten(0, (len(_layer_names(name)), -1))

    @staticmethod
    def children_for(name: str, layers: list[nn.Module]) -> dict[str, nn.Module]:
        return dict(zip(_layer_names(name), layers, strict=True))

    @staticmethod
    def in_order(names: Sequence[str]) -> list[str]:
        return sorted(names, key=lambda name: name not in (_JOINED, *_APART))

    def layers_of(self, name: str) -> list[Any]:
        return [self._modules[each] for each in _layer_names(name)]

    def __getattr__(self, name: str) -> Any:
        if name in (_JOINED, *_APART) and name in self.stack_names(self):
            return self.lazy_stack(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in (_JOINED, *_APART):
            raise RuntimeError(READ_ONLY)
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return new_attention, (self.stacked_class,), self.__getstate__()


def is_stacked_attention(module: Any) -> bool:
    """Whether this is torch's attention, with its own `forward` and nothing where the layers would go."""
    return (
        type(module).forward is nn.MultiheadAttention.forward
        and isinstance(module.out_proj, nn.Linear)
        and not any(hasattr(module, name) for name in INPUT_LAYERS)
    )


@functools.cache
def unstacked_attention(stacked: Any) -> Any:
    return type(stacked.__name__, (UnstackedAttention, stacked), {"stacked_class": stacked})


def new_attention(stacked: type) -> nn.Module:
    """Creates an empty instance when unpickling, since a pickle cannot name a class made at run time."""
    return object.__new__(unstacked_attention(stacked))
