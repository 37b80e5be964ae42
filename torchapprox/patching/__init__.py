"""Find, calibrate and swap a model's layers; report on them; save and load them."""

from torchapprox.patching import quantizer as _quantizer  # noqa: F401  (registers itself with transformers)
from torchapprox.patching.apply import patch
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.reporting import report

__all__ = ["ApproxConfig", "patch", "report"]
