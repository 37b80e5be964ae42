"""Save and load patched models, and convert dense checkpoints."""

from torchapprox.checkpoints import quantizer, saving  # noqa: F401  (both register themselves on import)
