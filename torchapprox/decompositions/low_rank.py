"""The base class of the decompositions into rank-one components: SVD and Fourier."""

from __future__ import annotations

from torch import Tensor

from torchapprox.decompositions.base import Cost, Side, Truncation, component
from torchapprox.ops.matrix.thin import add_thin_product, thin_matmul


class LowRank(Truncation):
    """Ã = columns·rows, a product of two thin matrices."""

    linear_names = ("rows",)

    def __init__(self, matrix: Tensor, k: int, columns: Tensor, rows: Tensor) -> None:
        super().__init__(matrix, k)
        self.columns = columns
        self.rows = rows

    @classmethod
    def product_cost(cls, length: int, k: int) -> Cost:
        return Cost(2 * k, 2)

    def left_product(self, other: Tensor) -> Tensor:
        return thin_matmul(self.columns, thin_matmul(self.rows, other))

    def right_product(self, other: Tensor) -> Tensor:
        return thin_matmul(thin_matmul(other, self.columns), self.rows)

    def add_left_product(self, out: Tensor, other: Tensor) -> None:
        add_thin_product(out, self.columns, thin_matmul(self.rows, other))

    def add_right_product(self, out: Tensor, other: Tensor) -> None:
        add_thin_product(out, thin_matmul(other, self.columns), self.rows)

    def dense_rows(self, rows: slice) -> Tensor:
        return thin_matmul(self.columns[rows], self.rows)

    def components(self) -> dict[str, Tensor]:
        return {"columns": self.columns, "rows": self.rows}

    @classmethod
    def from_components(cls, matrix: Tensor, k: int, side: Side, components: dict[str, Tensor]) -> LowRank:
        columns = component(components, "columns", (len(matrix), -1), matrix)
        return cls(
            matrix, k, columns, component(components, "rows", (columns.shape[1], matrix.shape[1]), matrix)
        )

    def transposed(self) -> LowRank:
        return type(self)(self.matrix.T, self.k, self.rows.T, self.columns.T)

    def state(self) -> dict[str, Tensor]:
        return {"matrix": self.matrix, "columns": self.columns, "rows": self.rows}

    @classmethod
    def restore(cls, state: dict[str, Tensor], shape: tuple[int, int], k: int) -> LowRank:
        return cls(state["matrix"], k, state["columns"], state["rows"])
