"""The decomposition into cycles. A cycle is a diagonal that wraps round the matrix's edge."""

from __future__ import annotations

import torch
from torch import Tensor

from torchapprox.decompositions.base import Cost
from torchapprox.decompositions.tiled import RowMap, Tiled, cycle_energies, read_cycles
from torchapprox.ops.matrix.cycles import cycle_product


class Cycles(Tiled):
    """Ã[i, (i + label) mod n] = vector[i] for the `k` heaviest cycles, and zero elsewhere."""

    method = "cycle"
    label_name = "shifts"

    @classmethod
    def _fit_square(cls, square: Tensor, k: int) -> tuple[Tensor, Tensor]:
        shifts = cycle_energies(square).topk(k).indices
        return shifts, read_cycles(square, shifts)

    @classmethod
    def _energies(cls, square: Tensor, limit: int, sample: int | None, seed: int) -> Tensor:
        return cycle_energies(square, sample, seed).sort(descending=True).values

    @classmethod
    def _stored_shape(cls, k: int, length: int) -> tuple[int, ...]:
        return (k, length)

    @classmethod
    def fit_cost(cls, length: int, k: int) -> Cost:
        return Cost(1, 5)

    @classmethod
    def product_cost(cls, length: int, k: int) -> Cost:
        return Cost(k, 6 + k / 6)

    def _by_columns(self, index: int) -> Tensor:
        """The kept cycles of square `index`, indexed by column instead of by row."""
        shifts, weights = self.labels[index], self.vectors[index]
        size = weights.shape[1]
        return weights.gather(1, (torch.arange(size, device=shifts.device) - shifts[:, None]) % size)

    def _row_map(self, index: int, transposed: bool) -> RowMap:
        size = self.vectors[index].shape[1]
        shifts = -self.labels[index] % size if transposed else self.labels[index]
        weights = self.vectors[index] if transposed else self._by_columns(index)
        return lambda rows: cycle_product(rows, shifts, weights, size)

    def _transposed_square(self, index: int) -> tuple[Tensor, Tensor]:
        return -self.labels[index] % self.vectors[index].shape[1], self._by_columns(index)

    def _write_rows(self, out: Tensor, index: int, start: int) -> None:
        rows = torch.arange(start, start + len(out), device=out.device)
        columns = (rows[:, None] + self.labels[index]) % out.shape[1]
        out.zero_().scatter_add_(1, columns, self.vectors[index][:, start : start + len(out)].T)
