"""Truncated decompositions: a few components that are cheap to multiply by, and a residue."""

from torchapprox.decompositions.decomposition import Decomposition, decompose

__all__ = ["Decomposition", "decompose"]
