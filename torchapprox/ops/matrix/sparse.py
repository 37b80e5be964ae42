"""A sparse matrix and its product with a dense one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchapprox.ops.matrix.chunks import copy_into, is_row_major, packed, row_blocks, runs_natively
from torchapprox.ops.runtime import native


def _strided(matrix: Tensor) -> tuple[Tensor, int, int]:
    """The kernel's arguments for a matrix: itself, its non-unit stride, and 1 if it is column-major."""
    return (matrix, matrix.stride(0), 0) if matrix.stride(1) == 1 else (matrix, matrix.stride(1), 1)


class SparseMatrix:
    """A sparse matrix in compressed rows. Entries with the same position add up."""

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> None:
        self.shape = (shape[0], shape[1])
        for indices, limit in ((rows, shape[0]), (columns, shape[1])):
            if indices.shape != values.shape or indices.dtype != torch.int64 or indices.dim() != 1:
                raise ValueError("a sparse matrix needs one int64 row and column for each value")
            if len(indices) and not (int(indices.min()) >= 0 and int(indices.max()) < limit):
                raise ValueError(f"a sparse matrix of shape {self.shape} has an index out of range")
        self.rows, order = rows.sort(stable=True)
        self.columns, self.values = columns[order], values[order]
        self.offsets = torch.searchsorted(self.rows, torch.arange(shape[0] + 1, device=rows.device))

    @cached_property
    def transposed(self) -> SparseMatrix:
        return SparseMatrix(self.columns, self.rows, self.values, self.shape[::-1])

    def dense_rows(self, rows: slice) -> Tensor:
        entries = slice(int(self.offsets[rows.start]), int(self.offsets[rows.stop]))
        out = self.values.new_zeros(rows.stop - rows.start, self.shape[1])
        places = (self.rows[entries] - rows.start, self.columns[entries])
        return out.index_put_(places, self.values[entries], accumulate=True)

    def add_product(self, out: Tensor, dense: Tensor) -> None:
        """out += self·dense"""
        if dense.dim() != 2 or len(dense) != self.shape[1] or out.shape != (self.shape[0], dense.shape[1]):
            raise ValueError(f"{self.shape} times {tuple(dense.shape)} does not give {tuple(out.shape)}")
        if not (runs_natively(out, dense, self.values) and (is_row_major(out) or is_row_major(out.T))):
            self.add_product_reference(out, dense)
            return
        if 1 not in dense.stride():
            dense = packed(dense)
        entries = (self.offsets, self.columns, self.values)
        native.call("sparse_product", *_strided(out), *entries, *_strided(dense), *self.shape, dense.shape[1])

    def add_product_reference(self, out: Tensor, dense: Tensor) -> None:
        for block in row_blocks(dense.T):
            panel = packed(dense[:, block])
            if panel.is_complex():
                parts = torch.view_as_real(panel).flatten(1)
                real, imaginary = (
                    torch.view_as_complex(self._weighted_sums(parts, weights).unflatten(1, (-1, 2)))
                    for weights in (self.values.real, self.values.imag)
                )
                product = real + 1j * imaginary
            else:
                product = self._weighted_sums(panel, self.values)
            copy_into(out[:, block], product, add=True)

    def _weighted_sums(self, panel: Tensor, weights: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(
            self.columns,
            panel,
            self.offsets,
            mode="sum",
            per_sample_weights=weights,
            include_last_offset=True,
        )
