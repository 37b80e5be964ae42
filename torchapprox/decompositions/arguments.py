"""Checks on what callers pass. Every error names the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import torch
from torch import Tensor

from torchapprox.decompositions.registry import component_count

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64, torch.complex128)


def check_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")
    if value.layout != torch.strided or value.is_nested:
        raise TypeError(f"{name} must be a dense tensor, not one of layout {value.layout}")
    if value.dtype not in _DTYPES:
        raise TypeError(f"{name} must have a floating-point or complex dtype, not {value.dtype}")


def check_factors(a: Tensor, b: Tensor) -> None:
    """Raise unless `a` and `b` are tensors that `torch.matmul` could multiply."""
    for name, operand in (("a", a), ("b", b)):
        check_tensor(name, operand)
        if operand.dim() == 0:
            raise ValueError(f"{name} must have at least one dimension")
    if a.dtype != b.dtype:
        raise TypeError(f"a and b must have one dtype, not {a.dtype} and {b.dtype}")
    if a.device != b.device:
        raise ValueError(f"a and b must be on one device, not {a.device} and {b.device}")
    shapes = f"a of shape {tuple(a.shape)} and b of shape {tuple(b.shape)} cannot be multiplied"
    if a.shape[-1] != b.shape[-min(2, b.dim())]:
        raise ValueError(f"{shapes}: their inner dimensions differ")
    if any(
        1 not in sizes and sizes[0] != sizes[1]
        for sizes in zip(a.shape[-3::-1], b.shape[-3::-1], strict=False)
    ):
        raise ValueError(f"{shapes}: their batch dimensions do not broadcast")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_integer(name: str, value: object, least: float = -math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def check_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")


def resolve_size(k: int | None, s: float | None, inner: int) -> int | None:
    """The number of components that `k` or `s` asks for, if either is given."""
    if k is not None and s is not None:
        raise ValueError(f"give k or s, not both (got k={k}, s={s})")
    if s is not None:
        check_positive("s", s)
        return component_count(s, inner)
    if k is None:
        return None
    check_integer("k", k, least=1)
    return int(k)
