"""Save and load patched models, and convert dense checkpoints."""

from torchapprox.checkpoints import quantizer  # noqa: F401  (registers itself with transformers)
