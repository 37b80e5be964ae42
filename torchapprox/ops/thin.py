"""Exact products in which one of the three dimensions is small."""

from torch import Tensor


def thin_matmul(a: Tensor, b: Tensor) -> Tensor:
    return a @ b
