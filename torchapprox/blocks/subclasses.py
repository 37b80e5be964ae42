"""Fusing a module changes only its class, to a subclass with a quicker `forward`."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

from torch import nn

_Function = TypeVar("_Function", bound=Callable[..., Any])


def once_per_class(function: _Function) -> _Function:
    """`functools.cache`, whose own annotations reject a module's class as an argument."""
    return cast(_Function, functools.cache(function))


class Fused(nn.Module):
    """The base of the mixins. A mixin goes ahead of a library's class, as in `class A(Mixin, nn.ReLU)`."""

    stock_class: ClassVar[Any]
    fused_methods: ClassVar[dict[str, Any]]  # as they were made, to tell when a user replaces one

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not issubclass(cls.__bases__[-1], Fused):
            cls.stock_class = cls.__bases__[-1]
            cls.fused_methods = {
                name: getattr(cls, name) for name in ("forward", "_attn") if hasattr(cls, name)
            }


def stock_class(kind: type) -> Any:
    """The library's class that `kind` was made from. Any other class, a user's subclass too, is its own."""
    return vars(kind).get("stock_class", kind)


@once_per_class
def fused_class(mixin: Any, stock: Any) -> Any:
    """A subclass of one of a library's classes, whose `forward` is `mixin.fused_forward`.

    It takes the stock class's name, module and signature, because transformers and accelerate go by those.
    """

    @functools.wraps(stock.forward)
    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        return self.fused_forward(args, kwargs)

    def reduce(self: Any, protocol: int) -> Any:
        if type(self) is not fused:
            return object.__reduce_ex__(self, protocol)
        return new_fused, (mixin, stock), self.__getstate__()

    names = {"__module__": stock.__module__, "__qualname__": stock.__qualname__, "__doc__": stock.__doc__}
    fused = type(stock.__name__, (mixin, stock), {**names, "forward": forward, "__reduce_ex__": reduce})
    return fused


def new_fused(mixin: Any, stock: Any) -> nn.Module:
    """Pickles name this function, because a class from `fused_class` cannot be imported."""
    return object.__new__(fused_class(mixin, stock))
