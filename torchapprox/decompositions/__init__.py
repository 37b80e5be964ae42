"""Truncated decompositions. Each splits a matrix into a few components, and a residue that is left over."""

from torchapprox.decompositions.decomposition import Decomposition, decompose

__all__ = ["Decomposition", "decompose"]
