"""Fast approximate matrix products and linear layers for PyTorch, with measured error."""

from .decompositions import decompose
from .nn import ApproxLinear, ToleranceNotMet
from .ops import kernel_name
from .patching import ApproxConfig, patch, report
from .products import matmul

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
