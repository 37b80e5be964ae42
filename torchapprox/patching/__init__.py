"""Select, calibrate, fit and swap a model's layers."""

from torchapprox.patching.apply import patch
from torchapprox.patching.config import ApproxConfig

__all__ = ["ApproxConfig", "patch"]
