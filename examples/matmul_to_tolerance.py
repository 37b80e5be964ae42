"""Multiply to a tolerance, and see which route each kind of matrix takes."""

import argparse
import time

import torch

import torchapprox as ta

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=2048)
parser.add_argument("--tol", type=float, default=0.02)
args = parser.parse_args()
n = args.size

torch.manual_seed(0)
factors = {
    "uniform": (torch.rand(n, n), torch.rand(n, n)),
    "rank 20": (torch.randn(n, 20) @ torch.randn(20, n), torch.randn(n, n)),
    "banded": (torch.randn(n, n).triu(-3).tril(3), torch.randn(n, n)),
    "Gaussian": (torch.randn(n, n), torch.randn(n, n)),
}
ta.matmul(*factors["uniform"], tol=args.tol)  # the first call loads the kernels

for name, (a, b) in factors.items():
    start = time.perf_counter()
    product, info = ta.matmul(a, b, tol=args.tol, return_info=True)
    middle = time.perf_counter()
    exact = a @ b
    speedup = (time.perf_counter() - middle) / (middle - start)
    error = (product - exact).norm() / exact.norm()
    print(
        f"{name:9} {info.route} ({info.method}, k={info.k}): {speedup:.1f}x torch.matmul, "
        f"error {error:.2%}, estimated {info.estimated_error:.2%}"
    )

# A factor that is used many times needs decomposing only once. Without tol, nothing would be checked.
a, b = factors["uniform"]
parts = ta.decompose(b, "svd", k=32)
_, info = ta.matmul(a, parts, tol=args.tol, return_info=True)
print(f"{parts}: estimated error {info.estimated_error:.2%}")
