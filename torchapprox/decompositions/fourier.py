"""Rank-one Fourier components: every row, or every column, keeps the same few frequencies."""

from __future__ import annotations

import torch
from torch import Tensor

from torchapprox.decompositions import frequencies as fq
from torchapprox.decompositions.base import Cost, Options, Stored, shares_left
from torchapprox.decompositions.low_rank import LowRank
from torchapprox.decompositions.randomness import sample_rows
from torchapprox.ops.matrix.chunks import packed, row_blocks
from torchapprox.ops.matrix.thin import thin_matmul


def _by_rows(options: Options) -> bool:
    return options.along == "rows" if options.along else options.side == "left"


def _powers(signals: Tensor) -> Tensor:
    blocks = [fq.total_power(fq.transform(packed(signals[rows]))) for rows in row_blocks(signals)]
    return torch.stack(blocks).sum(0)


class FourierComponents(LowRank):
    """Ã is the projection of each row (or column) on the `k` waves that hold most of the matrix's energy."""

    method = "fourier"
    option_names = ("along",)

    @classmethod
    def fit(cls, matrix: Tensor, k: int, options: Options) -> FourierComponents:
        signals = matrix if _by_rows(options) else matrix.T
        length, real = signals.shape[1], not matrix.is_complex()
        k = min(k, length)
        frequencies, kept = fq.strongest(_powers(signals), k, length, real)
        weights = (kept * fq.multiplicity(frequencies, length, real)).to(matrix.dtype.to_real()) / length
        basis = fq.waves(frequencies, length, matrix) * weights.sqrt()[:, None]
        if real:
            basis = torch.cat([basis.real, basis.imag])
        if _by_rows(options):
            return cls(matrix, k, thin_matmul(matrix, basis.mH), basis)
        return cls(matrix, k, basis.T, thin_matmul(basis.conj(), matrix))

    @classmethod
    def residue_shares(
        cls, matrix: Tensor, limit: int, options: Options, sample: int | None = None
    ) -> Tensor:
        signals = sample_rows(matrix if _by_rows(options) else matrix.T, sample, options.seed)
        energies = fq.ranked_energies(_powers(signals), limit, signals.shape[1], not matrix.is_complex())
        return shares_left(energies, limit)

    @classmethod
    def fit_cost(cls, length: int, k: int) -> Cost:
        return Cost(fq.transform_arithmetic(length) + k, 10)

    @classmethod
    def layout(cls, shape: tuple[int, int], k: int) -> dict[str, Stored]:
        rank = 2 * fq.slot_count(min(k, shape[0]), shape[0], real=True)
        return {
            "matrix": Stored(shape),
            "columns": Stored((shape[0], rank)),
            "rows": Stored((rank, shape[1])),
        }
