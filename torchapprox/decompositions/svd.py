"""The randomized partial SVD of Halko, Martinsson and Tropp."""

from __future__ import annotations

import torch
from torch import Tensor

from torchapprox.decompositions.base import Cost, Options, Stored, shares_left
from torchapprox.decompositions.low_rank import LowRank
from torchapprox.decompositions.range_finder import orthonormal, sample_range
from torchapprox.ops.matrix.chunks import frobenius_norm
from torchapprox.ops.matrix.strongest import power
from torchapprox.ops.matrix.thin import thin_matmul


class RandomizedSVD(LowRank):
    """Ã = Q·(QᴴA), where Q is an orthonormal basis of A times a Gaussian matrix.

    Rotating Q into singular vectors would not change Ã. So the SVD of QᴴA is computed only when there are
    oversampled directions to discard.
    """

    method = "svd"
    option_names = ("oversampling", "power_iterations")

    @classmethod
    def fit(cls, matrix: Tensor, k: int, options: Options) -> RandomizedSVD:
        k = min(k, *matrix.shape)
        width = min(k + options.oversampling, *matrix.shape)
        basis = orthonormal(sample_range(matrix, width, options.seed, options.side, options.power_iterations))
        rows = thin_matmul(basis.mH, matrix)
        if width > k:
            leading = torch.linalg.svd(rows, full_matrices=False).U[:, :k]
            basis, rows = basis @ leading, leading.mH @ rows
        return cls(matrix, k, basis, rows)

    @classmethod
    def residue_shares(
        cls, matrix: Tensor, limit: int, options: Options, sample: int | None = None
    ) -> Tensor:
        # The first j vectors of the basis are themselves a fit of size j, so one fit serves every size.
        energies = power(cls.fit(matrix, limit, options).rows).sum(1).cpu().double()
        rest = (frobenius_norm(matrix) ** 2 - energies.sum()).clamp_min(0)
        return shares_left(
            torch.cat([energies, rest[None]]) if limit < min(matrix.shape) else energies, limit
        )

    @classmethod
    def fit_cost(cls, length: int, k: int) -> Cost:
        return Cost(2 * k + 2 * k * k / length, 2)

    @classmethod
    def layout(cls, shape: tuple[int, int], k: int) -> dict[str, Stored]:
        k = min(k, *shape)
        return {"matrix": Stored(shape), "columns": Stored((shape[0], k)), "rows": Stored((k, shape[1]))}
