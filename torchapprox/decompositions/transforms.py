"""Lets work that has no derivative run while a `torch.func` transform is active.

A transform wraps every tensor that is made under it. Native code cannot read such a tensor, and a cache must
not keep one. The `forward` of an `autograd.Function` is the one place where torch takes the wrappers off.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchapprox.compat.torch_internals import in_transform

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def outside_transforms(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes a function's result a constant to every transform. `vmap` may not batch its tensors."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Result:
        if not in_transform():
            return function(*args, **kwargs)
        results, given = [], [*args, *kwargs.values()]
        places = [place for place, each in enumerate(given) if isinstance(each, Tensor)]

        def run(*tensors: Tensor) -> None:
            for place, tensor in zip(places, tensors, strict=True):
                given[place] = tensor.detach()
            results.append(
                function(*given[: len(args)], **dict(zip(kwargs, given[len(args) :], strict=True)))
            )

        _Unwrapped.apply(run, function.__name__, *(given[place].detach() for place in places))
        return results[0]

    return wrapped


class _Unwrapped(torch.autograd.Function):
    @staticmethod
    def forward(run: Callable[..., None], name: str, *tensors: Tensor) -> Tensor:
        run(*tensors)
        return torch.zeros((), device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dimensions: Any, run: Any, name: str, *tensors: Tensor) -> None:  # type: ignore[override]
        raise RuntimeError(f"vmap cannot batch the matrices of {name}: call it once for each")
