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
    """The settings of a fit, apart from its size. Each method reads only those that apply to it."""

    side: Side = "right"  # which operand of a product the matrix will be
    seed: int = 0
    along: Along | None = None
    oversampling: int = 0
    power_iterations: int = 0


class Stored(NamedTuple):
    """The shape of one saved tensor. It holds floats if `limit` is None, and else indices below `limit`."""

    shape: tuple[int, ...]
    limit: int | None = None


class Cost(NamedTuple):
    """The cost for each entry of a dense operand: multiply-adds, and passes over the operand's memory."""

    arithmetic: float
    sweeps: float


class Truncation(ABC):
    """A fitted split `matrix = Ã + residue`, where Ã is `k` components that are cheap to multiply by.

    The matrix must be 2-D, not empty, finite, of moderate scale, and in single or double precision. Operands
    must have its dtype and device. `Decomposition` is the public wrapper that ensures all this.
    """

    method: ClassVar[str]
    option_names: ClassVar[tuple[str, ...]] = ()  # the optional keywords of `decompose` that it takes
    linear_names: ClassVar[tuple[str, ...]]  # the entries of `components` that scale with the matrix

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

        With `sample`, a method may estimate this from that many of the matrix's rows, columns or cycles.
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
        """The names and shapes of the tensors that `state` returns."""

    @classmethod
    @abstractmethod
    def restore(cls, state: dict[str, Tensor], shape: tuple[int, int], k: int) -> Truncation:
        """Rebuild the fit from the tensors that `state` returned."""

    @abstractmethod
    def components(self) -> dict[str, Tensor]:
        """The kept components, as docs/products.md describes them."""

    @classmethod
    @abstractmethod
    def from_components(cls, matrix: Tensor, k: int, side: Side, components: dict[str, Tensor]) -> Truncation:
        """Rebuild the fit from `components`. They may come from a file, so bad ones raise ValueError."""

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
    """Read and check the entry `name`, and move it to `like`'s device.

    It gets `like`'s dtype, or with `limit` must hold indices below that. A size of -1 in `shape` matches any.
    """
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
    """The share of the total energy that is left after keeping the first 0 … limit components.

    `energies` are the components' squared norms, strongest first.
    """
    energies = energies.cpu().double()
    tails = torch.zeros(max(limit, len(energies)) + 1, dtype=torch.float64, device="cpu")
    tails[: len(energies)] = energies.flip(0).cumsum(0).flip(0)
    return (tails / tails[0].clamp_min(torch.finfo(torch.float64).tiny))[: limit + 1]
