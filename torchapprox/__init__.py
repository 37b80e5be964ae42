"""Fast approximate matrix products and linear layers for PyTorch, with measured error."""

from torchapprox.decompositions import decompose
from torchapprox.nn import ApproxLinear, ToleranceNotMet
from torchapprox.ops import kernel_name
from torchapprox.patching import ApproxConfig, patch, report
from torchapprox.products import matmul

__all__ = [
    "ApproxConfig",
    "ApproxLinear",
    "ToleranceNotMet",
    "decompose",
    "kernel_name",
    "matmul",
    "patch",
    "report",
]
__version__ = "0.1.0"
