"""Operators with a native kernel and a plain-torch reference. Internal: the names here may change."""

from torchapprox.ops.linear.in_torch import has_quick_int8
from torchapprox.ops.matrix.matmul import exact_matmul, int8_matmul
from torchapprox.ops.runtime.memory import empty
from torchapprox.ops.runtime.native import kernel_name, processor_features
from torchapprox.ops.runtime.rates import peak_rates

__all__ = [
    "empty",
    "exact_matmul",
    "has_quick_int8",
    "int8_matmul",
    "kernel_name",
    "peak_rates",
    "processor_features",
]
