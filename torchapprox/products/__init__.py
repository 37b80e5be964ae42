"""Approximate products of two matrices, and their errors."""

from torchapprox.products import estimates
from torchapprox.products.multiply import matmul
from torchapprox.products.operands import ProductInfo

__all__ = ["ProductInfo", "estimates", "matmul"]
