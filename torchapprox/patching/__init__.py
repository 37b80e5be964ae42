"""Select, calibrate, fit and swap a model's layers."""

from torchapprox.patching import training as _training  # noqa: F401  (registers itself on import)
from torchapprox.patching.apply import patch
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.unpatching import unpatch

__all__ = ["ApproxConfig", "patch", "unpatch"]
