"""What `torchapprox run --patch` does inside the program: patch each model as it loads, through a cache."""

from torchapprox.autopatch.loading import from_pretrained

__all__ = ["from_pretrained"]
