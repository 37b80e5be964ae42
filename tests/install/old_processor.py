"""Under an emulated x86 without AVX2: the library loads, the fallback says why, and products are right."""

import importlib.util
import sys
import warnings

import torch

# Importing all of torchapprox, and so transformers, takes minutes under emulation. The operators are enough.
sys.modules["torchapprox"] = importlib.util.module_from_spec(importlib.util.find_spec("torchapprox"))
ops = importlib.import_module("torchapprox.ops")

importlib.import_module("torchapprox.ops.runtime.library").load()
a, b = torch.randn(9, 130), torch.randn(130, 20)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    product = ops.int8_matmul(a, b)
assert ops.kernel_name() == "torch"
assert sum("neither AVX2" in str(warning.message) for warning in caught) == 1, caught
assert 0 < (product - a @ b).norm() < 0.02 * (a @ b).norm()
print("without AVX2: the library loads, and the plain-torch kernel runs")
