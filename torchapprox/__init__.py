"""Fast approximate matrix products and linear layers for PyTorch, with measured error."""

from torchapprox import checkpoints, integrations, resources  # noqa: F401  (the first two register)
from torchapprox.blocks.run.rounded_cache import ApproxCache
from torchapprox.compat import released_paths
from torchapprox.decompositions import Decomposition, decompose
from torchapprox.nn import ApproxConv, ApproxLinear, ToleranceNotMet
from torchapprox.ops import kernel_name
from torchapprox.patching import ApproxConfig, patch, unpatch
from torchapprox.products import matmul
from torchapprox.reporting import report

__all__ = [
    "ApproxCache",
    "ApproxConfig",
    "ApproxConv",
    "ApproxLinear",
    "Decomposition",
    "ToleranceNotMet",
    "decompose",
    "kernel_name",
    "matmul",
    "patch",
    "report",
    "unpatch",
]
__version__ = "0.3.0"

released_paths.register()
resources.fit_threads_to_quota()
