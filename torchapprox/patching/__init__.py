"""Select, calibrate, fit and swap a model's layers."""

from torchapprox.patching.apply import patch
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.unpatching import unpatch

__all__ = ["ApproxConfig", "patch", "unpatch"]
