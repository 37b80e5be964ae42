"""Save and load patched models, and convert dense checkpoints."""

from torchapprox.checkpoints import quantizer as _quantizer  # noqa: F401  (registers itself on import)
