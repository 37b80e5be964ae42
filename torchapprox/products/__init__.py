"""Approximate products of two matrices, and their errors.

A call of `matmul` passes through `multiply` (arguments and gradients), `batches` (one pair of matrices at a
time) and `request`. A product of a fixed size is then computed in `fixed_size`. For a product to a tolerance,
`routes` proposes ways to compute it, and `tolerance` tries them until one passes `check`.

Ã is the approximation of a factor A, and ΔA = A − Ã its residue. A sketch of a matrix is its product with a
few random vectors G, from which its norm is estimated.
"""

from torchapprox.products import estimates
from torchapprox.products.multiply import matmul
from torchapprox.products.operands import ProductInfo

__all__ = ["ProductInfo", "estimates", "matmul"]
