"""The interface that every truncated decomposition implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchapprox.ops.matrix.chunks import frobenius_norm, new_matrix, row_blocks

Side = Literal["left", "right"]
Along = Literal["rows", "columns"]


@dataclass(frozen=True)
class Options:
    """Everything but the size that a fit depends on. A method reads only what concerns it."""

    side: Side = "right"  # the operand that the matrix is meant to be
    seed: int = 0
    along: Along | None = None
    oversampling: int = 0
    power_iterations: int = 0


class Stored(NamedTuple):
    """One tensor of a saved truncation. Indices lie in [0, limit); a limit of None marks floats."""

    shape: tuple[int, ...]
    limit: int | None = None


class Cost(NamedTuple):
    """Multiply-adds for each entry of a dense operand, and sweeps over an operand's memory."""

    arithmetic: float
    sweeps: float


class Truncation(ABC):
    """A split `matrix = Ã + residue`, where Ã is `k` components that are cheap to multiply by.

    The matrix is 2-D, not empty, finite, of moderate scale, and in single or double precision.
    Operands have its dtype and device. `Decomposition` sees to all of that for callers.
    """

    method: ClassVar[str]
    option_names: ClassVar[tuple[str, ...]] = ()
    linear_names: ClassVar[tuple[str, ...]]

    matrix: Tensor
    shape: tuple[int, int]
    k: int

    def __init__(self, matrix: Tensor, k: int) -> None:
        self.matrix = matrix
        self.shape = (matrix.shape[0], matrix.shape[1])
        self.k = k

    @classmethod
    @abstractmethod
    def fit(cls, matrix: Tensor, k: int, options: Options) -> Truncation:
        """Keep the `k` strongest components, or all of them where there are fewer."""

    @classmethod
    @abstractmethod
    def residue_shares(
        cls, matrix: Tensor, limit: int, options: Options, sample: int | None = None
    ) -> Tensor:
        """‖residue‖² / ‖matrix‖² for k = 0 … limit, in float64 on the CPU.

        With `sample`, a method may judge by that many of the matrix's rows, columns or cycles.
        """

    @classmethod
    @abstractmethod
    def fit_cost(cls, length: int, k: int) -> Cost:
        """The cost of `fit` for each entry of the matrix, whose inner dimension is `length`."""

    @classmethod
    @abstractmethod
    def product_cost(cls, length: int, k: int) -> Cost:
        """The cost of a product with a square Ã, for each entry of the other operand."""

    @abstractmethod
    def add_left_product(self, out: Tensor, other: Tensor) -> None:
        """out += Ã·other"""

    @abstractmethod
    def add_right_product(self, out: Tensor, other: Tensor) -> None:
        """out += other·Ã"""

    @abstractmethod
    def dense_rows(self, rows: slice) -> Tensor:
        """Those rows of Ã, in a tensor that the caller may overwrite."""

    @abstractmethod
    def state(self) -> dict[str, Tensor]:
        """The tensors that `restore` needs, for a real matrix fitted as the right operand."""

    @classmethod
    @abstractmethod
    def layout(cls, shape: tuple[int, int], k: int) -> dict[str, Stored]:
        """What `state` holds."""

    @classmethod
    @abstractmethod
    def restore(cls, state: dict[str, Tensor], shape: tuple[int, int], k: int) -> Truncation:
        """The inverse of `state`."""

    @abstractmethod
    def components(self) -> dict[str, Tensor]:
        """What is kept, as docs/products.md describes it. The entries in `linear_names` scale with Ã."""

    @classmethod
    @abstractmethod
    def from_components(cls, matrix: Tensor, k: int, side: Side, components: dict[str, Tensor]) -> Truncation:
        """The inverse of `components`. They may come from a file: raises ValueError unless they fit."""

    @abstractmethod
    def transposed(self) -> Truncation:
        """The same split of the transposed matrix, as the other operand."""

    def left_product(self, other: Tensor) -> Tensor:
        """Ã·other"""
        out = new_matrix(self.shape[0], other.shape[1], other).zero_()
        self.add_left_product(out, other)
        return out

    def right_product(self, other: Tensor) -> Tensor:
        """other·Ã"""
        out = new_matrix(other.shape[0], self.shape[1], other).zero_()
        self.add_right_product(out, other)
        return out

    def residue_rows(self, rows: slice) -> Tensor:
        kept = self.dense_rows(rows)
        return torch.sub(self.matrix[rows], kept, out=kept)

    def dense(self) -> Tensor:
        out = new_matrix(*self.shape, self.matrix)
        for rows in row_blocks(out):
            out[rows] = self.dense_rows(rows)
        return out

    def residue(self) -> Tensor:
        out = new_matrix(*self.shape, self.matrix)
        for rows in row_blocks(out):
            torch.sub(self.matrix[rows], self.dense_rows(rows), out=out[rows])
        return out

    def residue_norm(self) -> float:
        # Summed from the residue itself: ‖A‖² − ‖Ã‖² loses half the digits.
        return sum(frobenius_norm(self.residue_rows(rows)) ** 2 for rows in row_blocks(self.matrix)) ** 0.5


def component(
    components: dict[str, Tensor], name: str, shape: tuple[int, ...], like: Tensor, limit: int | None = None
) -> Tensor:
    """That entry, on `like`'s device: in its dtype, or as indices below `limit`. A size of -1 is free."""
    tensor = components.get(name)
    if not isinstance(tensor, Tensor) or tensor.layout != torch.strided or tensor.dim() != len(shape):
        raise ValueError(f"the component {name!r} must be a dense tensor of {len(shape)} dimensions")
    if any(size not in (-1, found) for size, found in zip(shape, tensor.shape, strict=True)):
        raise ValueError(f"the component {name!r} must have the shape {shape}, not {tuple(tensor.shape)}")
    if limit is None:
        return tensor.detach().to(like.device, like.dtype).resolve_conj().contiguous()
    if tensor.dtype != torch.int64 or bool(((tensor < 0) | (tensor >= limit)).any()):
        raise ValueError(f"the component {name!r} must hold int64 indices below {limit}")
    return tensor.to(like.device).contiguous()


def shares_left(energies: Tensor, limit: int) -> Tensor:
    """The share of the energy that is left after the first 0 … limit of these components."""
    energies = energies.cpu().double()
    tails = torch.zeros(max(limit, len(energies)) + 1, dtype=torch.float64, device="cpu")
    tails[: len(energies)] = energies.flip(0).cumsum(0).flip(0)
    return (tails / tails[0].clamp_min(torch.finfo(torch.float64).tiny))[: limit + 1]
