"""The paper's baseline: sampled outer products, after Drineas, Kannan and Mahoney."""

import numpy as np
import torch
from torch import Tensor

from torchapprox.decompositions.randomness import derive_seed
from torchapprox.decompositions.registry import SAMPLING
from torchapprox.ops.matrix.thin import thin_matmul


def sampled_product(a: Tensor, b: Tensor, k: int, seed: int, row_norms: Tensor | None = None) -> Tensor:
    """An unbiased estimate of a·b from `k` outer products, drawn with replacement by their norms.

    `row_norms` are those of `b`, where the caller has them.
    """
    if row_norms is None:
        row_norms = torch.linalg.vector_norm(b, dim=1)
    norms = torch.linalg.vecdot(a, a, dim=0).real.sqrt().cpu().double() * row_norms.cpu().double()
    if not norms.any():
        return a.new_zeros(len(a), b.shape[1])
    chances = norms / norms.sum()
    # Drawing the counts takes no longer for a million samples than for ten.
    draws = np.random.default_rng(derive_seed(seed, SAMPLING)).multinomial(k, chances.numpy())
    chosen = torch.from_numpy(draws).mul_(norms > 0).nonzero()[:, 0]
    counts = torch.from_numpy(draws)[chosen]
    weights = (counts / (k * chances[chosen])).to(a.dtype).to(a.device)
    chosen = chosen.to(a.device)
    return thin_matmul(a.index_select(1, chosen).mul_(weights), b.index_select(0, chosen))
