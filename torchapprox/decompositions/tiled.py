"""The base class of the cycle and circulant decompositions, which are defined on square matrices.

A rectangle is covered with square tiles, and each is decomposed on its own. A cycle of a square is a diagonal
that wraps round its edge.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchapprox.decompositions.base import Options, Side, Stored, Truncation, component, shares_left
from torchapprox.decompositions.randomness import sample_indices
from torchapprox.ops.matrix.chunks import copy_into, frobenius_norm, packed, row_blocks
from torchapprox.ops.matrix.strongest import power

RowMap = Callable[[Tensor], Tensor]

_SAMPLED_TILES = 4


class Tile(NamedTuple):
    rows: slice
    columns: slice

    @property
    def size(self) -> int:
        return int(self.rows.stop - self.rows.start)


def cover(shape: tuple[int, int], k: int) -> tuple[list[Tile], Tile]:
    """Tile a shape by cutting off the largest square again and again. Returns the squares and the last strip.

    The strip is at most `k` across, so it is kept exactly. Padding to a square instead would break the
    matrix's structure.
    """
    height, width = shape
    top = left = 0
    squares = []
    while (size := min(height - top, width - left)) > k:
        squares.append(Tile(slice(top, top + size), slice(left, left + size)))
        if height - top > size:
            top += size
        else:
            left += size
    return squares, Tile(slice(top, height), slice(left, width))


def read_cycles(square: Tensor, shifts: Tensor) -> Tensor:
    """cycles[j, i] = square[i, (i + shifts[j]) mod n]"""
    steps = torch.arange(len(square), device=square.device)
    return square[steps, (steps + shifts[:, None]) % len(square)]


def cycle_blocks(square: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """All cycles in order, a block at a time, in one reused buffer."""
    square = square if square.stride(1) == 1 else packed(square)
    size, step, origin = len(square), square.stride(0) + 1, int(square.storage_offset())
    blocks = row_blocks(square)
    buffer = square.new_empty(blocks[0].stop, size)
    steps = torch.arange(size, device=square.device)
    for shifts in blocks:
        count = shifts.stop - shifts.start
        cycles = buffer[:count]
        # Above row `some` none of these cycles has wrapped round, and from row `every` on all of them have.
        some, every = size - shifts.stop + 1, size - shifts.start
        copy_into(cycles[:, :some], square.as_strided((count, some), (1, step), origin + shifts.start))
        cycles[:, some:every] = square[steps[some:every], (steps[some:every] + steps[shifts, None]) % size]
        if shifts.start:
            wrapped = square.as_strided((count, shifts.start), (1, step), origin + every * (step - 1))
            copy_into(cycles[:, every:], wrapped)
        yield shifts, cycles


def cycle_energies(square: Tensor, sample: int | None = None, seed: int = 0) -> Tensor:
    """The squared norm of each cycle, estimated from `sample` rows if that is given."""
    size = len(square)
    if sample is None or sample >= size:
        return torch.cat([power(cycles).sum(1) for _, cycles in cycle_blocks(square)])
    rows = sample_indices(size, sample, seed, square.device)[:, None]
    entries = square[rows[:, 0]].gather(1, (rows + torch.arange(size, device=square.device)) % size)
    return power(entries).sum(0) * (size / sample)


class Tiled(Truncation):
    """Each square tile keeps its own `k` components.

    A component is a label (a shift or a frequency) and a vector as long as the tile's side.
    """

    label_name: ClassVar[str]
    complex_vectors: ClassVar[bool] = False
    linear_names = ("vectors", "strip")

    def __init__(self, matrix: Tensor, k: int, labels: list[Tensor], vectors: list[Tensor]) -> None:
        super().__init__(matrix, k)
        self.squares, self.strip = cover(self.shape, k)
        self.labels = labels
        self.vectors = vectors

    @classmethod
    @abstractmethod
    def _fit_square(cls, square: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """The labels and vectors of the square's `k` strongest components."""

    @classmethod
    @abstractmethod
    def _energies(cls, square: Tensor, limit: int, sample: int | None, seed: int) -> Tensor:
        """The squared norm of each component, strongest first. Those after `limit` may be summed as one."""

    @classmethod
    @abstractmethod
    def _stored_shape(cls, k: int, length: int) -> tuple[int, ...]:
        """The shape of `state()["vectors"]`, for squares whose sides add up to `length`."""

    @abstractmethod
    def _row_map(self, index: int, transposed: bool) -> RowMap:
        """The function x ↦ x·T, or x·Tᵀ, where T is the approximation of square `index`."""

    @abstractmethod
    def _transposed_square(self, index: int) -> tuple[Tensor, Tensor]:
        """The labels and vectors of Tᵀ, where T is the approximation of square `index`."""

    @abstractmethod
    def _write_rows(self, out: Tensor, index: int, start: int) -> None:
        """Fill `out` with the rows of square `index`'s approximation, from row `start` on."""

    @classmethod
    def fit(cls, matrix: Tensor, k: int, options: Options) -> Tiled:
        k = min(k, *matrix.shape)
        fits = [cls._fit_square(matrix[tile], k) for tile in cover((len(matrix), matrix.shape[1]), k)[0]]
        return cls(matrix, k, [labels for labels, _ in fits], [vectors for _, vectors in fits])

    @classmethod
    def residue_shares(
        cls, matrix: Tensor, limit: int, options: Options, sample: int | None = None
    ) -> Tensor:
        squares, strip = cover((len(matrix), matrix.shape[1]), 1)
        energies = matrix.new_zeros(min(matrix.shape) + 1, dtype=matrix.dtype.to_real())
        if sample is None:
            energies[0] = frobenius_norm(matrix[strip]) ** 2
        for tile in squares if sample is None else squares[:: len(squares) // _SAMPLED_TILES + 1]:
            added = cls._energies(matrix[tile], limit, sample, options.seed)
            energies[: len(added)] += added
        return shares_left(energies, limit)

    @cached_property
    def _right_maps(self) -> list[RowMap]:
        return [self._row_map(index, transposed=False) for index in range(len(self.squares))]

    @cached_property
    def _left_maps(self) -> list[RowMap]:
        return [self._row_map(index, transposed=True) for index in range(len(self.squares))]

    def add_left_product(self, out: Tensor, other: Tensor) -> None:
        for tile, row_map in zip(self.squares, self._left_maps, strict=True):
            _add_mapped(out[tile.rows].T, other[tile.columns].T, row_map)
        if self.matrix[self.strip].numel():
            out[self.strip.rows].addmm_(self.matrix[self.strip], other[self.strip.columns])

    def add_right_product(self, out: Tensor, other: Tensor) -> None:
        for tile, row_map in zip(self.squares, self._right_maps, strict=True):
            _add_mapped(out[:, tile.columns], other[:, tile.rows], row_map)
        if self.matrix[self.strip].numel():
            out[:, self.strip.columns].addmm_(other[:, self.strip.rows], self.matrix[self.strip])

    def dense_rows(self, rows: slice) -> Tensor:
        out = self.matrix.new_empty(rows.stop - rows.start, self.shape[1])
        for index, tile in enumerate([*self.squares, self.strip]):
            start, stop = max(rows.start, tile.rows.start), min(rows.stop, tile.rows.stop)
            if start >= stop:
                continue
            part = out[start - rows.start : stop - rows.start, tile.columns]
            if tile is self.strip:
                part.copy_(self.matrix[start:stop, tile.columns])
            else:
                self._write_rows(part, index, start - tile.rows.start)
        return out

    def components(self) -> dict[str, Tensor]:
        corners = [(tile.rows.start, tile.columns.start, tile.size) for tile in self.squares]
        squares = torch.tensor(corners, dtype=torch.int64, device=self.matrix.device).reshape(-1, 3)
        return {
            "squares": squares,
            self.label_name: torch.stack(self.labels) if corners else squares[:, :0],
            "vectors": torch.cat(self.vectors, dim=1) if corners else self.matrix[:0, :0],
            "strip": self.matrix[self.strip],
        }

    @classmethod
    def from_components(cls, matrix: Tensor, k: int, side: Side, components: dict[str, Tensor]) -> Tiled:
        sizes = [tile.size for tile in cover((len(matrix), matrix.shape[1]), k)[0]]
        if not sizes:
            return cls(matrix, k, [], [])
        labels = component(components, cls.label_name, (len(sizes), -1), matrix, limit=max(sizes))
        like = matrix.new_empty(0, dtype=matrix.dtype.to_complex() if cls.complex_vectors else matrix.dtype)
        vectors = component(components, "vectors", (labels.shape[1], sum(sizes)), like).split(sizes, dim=1)
        return cls(matrix, k, [row % size for row, size in zip(labels, sizes, strict=True)], list(vectors))

    def transposed(self) -> Tiled:
        # The cover of the transposed shape is the transposed cover, in the same order.
        squares = [self._transposed_square(index) for index in range(len(self.squares))]
        labels, vectors = [labels for labels, _ in squares], [vectors for _, vectors in squares]
        return type(self)(self.matrix.T, self.k, labels, vectors)

    def state(self) -> dict[str, Tensor]:
        if not self.squares:
            return {"matrix": self.matrix}
        vectors = torch.cat(self.vectors, dim=1)
        return {
            "matrix": self.matrix,
            "labels": torch.stack(self.labels),
            "vectors": torch.view_as_real(vectors) if vectors.is_complex() else vectors,
        }

    @classmethod
    def layout(cls, shape: tuple[int, int], k: int) -> dict[str, Stored]:
        squares, _ = cover(shape, k)
        if not squares:
            return {"matrix": Stored(shape)}
        vectors = cls._stored_shape(k, sum(tile.size for tile in squares))
        labels = Stored((len(squares), vectors[0]), limit=min(shape))
        return {"matrix": Stored(shape), "labels": labels, "vectors": Stored(vectors)}

    @classmethod
    def restore(cls, state: dict[str, Tensor], shape: tuple[int, int], k: int) -> Tiled:
        sizes = [tile.size for tile in cover(shape, k)[0]]
        if not sizes:
            return cls(state["matrix"], k, [], [])
        vectors = state["vectors"]
        if vectors.dim() == 3:
            vectors = torch.complex(vectors[..., 0], vectors[..., 1])
        labels = [row % size for row, size in zip(state["labels"], sizes, strict=True)]
        return cls(state["matrix"], k, labels, list(vectors.split(sizes, dim=1)))


def _add_mapped(out: Tensor, rows: Tensor, row_map: RowMap) -> None:
    for block in row_blocks(rows):
        copy_into(out[block], row_map(packed(rows[block])), add=True)
