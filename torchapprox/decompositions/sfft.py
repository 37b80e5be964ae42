"""Sparsified Fourier transform (S-FFT): transform the inner dimension and keep the largest entries."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchapprox.decompositions import frequencies as fq
from torchapprox.decompositions.base import (
    Along,
    Cost,
    Options,
    Side,
    Stored,
    Truncation,
    component,
    shares_left,
)
from torchapprox.decompositions.randomness import sample_rows
from torchapprox.ops.matrix.chunks import copy_into, new_matrix, packed, row_blocks
from torchapprox.ops.matrix.sparse import SparseMatrix
from torchapprox.ops.matrix.strongest import power, strongest_in_columns, strongest_in_rows


def _weights(length: int, like: Tensor) -> Tensor:
    """The scales that give a half spectrum, read as real numbers, the same norm as its signal."""
    frequencies = torch.arange(length // 2 + 1, device=like.device)
    return (
        (fq.multiplicity(frequencies, length, real=True).to(like.dtype) / length).sqrt().repeat_interleave(2)
    )


def analyse(signals: Tensor, side: Side) -> Tensor:
    """Coordinates of each row in a Fourier basis, such that A·B = analyse(A, left)·analyse(Bᵀ, right)ᵀ.

    Real rows get real coordinates: the real and imaginary parts of each frequency, side by side.
    """
    count, length = signals.shape
    if signals.is_complex():
        return (torch.fft.ifft if side == "left" else torch.fft.fft)(signals, norm="ortho").contiguous()
    weights = _weights(length, signals)
    out = new_matrix(count, len(weights), signals)
    for rows in row_blocks(signals):
        torch.mul(
            torch.view_as_real(torch.fft.rfft(packed(signals[rows]))).flatten(1), weights, out=out[rows]
        )
    return out


def synthesise(coordinates: Tensor, length: int, side: Side) -> Tensor:
    """The inverse of `analyse`."""
    if coordinates.is_complex():
        return (torch.fft.fft if side == "left" else torch.fft.ifft)(coordinates, norm="ortho")
    spectrum = (packed(coordinates) / _weights(length, coordinates)).unflatten(1, (-1, 2))
    return torch.fft.irfft(torch.view_as_complex(spectrum), length)


def _spectra(coordinates: Tensor) -> Tensor:
    """The coordinates as complex numbers. An entry's squared size includes its conjugate's energy."""
    return (
        coordinates if coordinates.is_complex() else torch.view_as_complex(coordinates.unflatten(1, (-1, 2)))
    )


def _share_of_pair(coordinates: Tensor, length: int) -> Tensor:
    """For each frequency, one component's share of its energy: a half for a conjugate pair, or else 1."""
    real = not coordinates.is_complex()
    frequencies = torch.arange(fq.spectrum_width(length, real), device=coordinates.device)
    return 1 / fq.multiplicity(frequencies, length, real).to(coordinates.dtype.to_real())


def _top_of_each_signal(coordinates: Tensor, k: int, length: int) -> tuple[Tensor, Tensor]:
    real = not coordinates.is_complex()
    slots = fq.slot_count(k, length, real)
    frequencies = strongest_in_rows(_spectra(coordinates), _share_of_pair(coordinates, length), slots)
    signals, places = fq.within(frequencies, k, length, real).nonzero(as_tuple=True)
    return signals, frequencies[signals, places]


def _top_of_each_frequency(coordinates: Tensor, k: int) -> tuple[Tensor, Tensor]:
    signals = strongest_in_columns(_spectra(coordinates), min(k, len(coordinates)))
    frequencies = torch.arange(len(signals), device=signals.device)[:, None].expand_as(signals)
    return signals.flatten(), frequencies.flatten()


class SparseFourier(Truncation):
    """Keeps the `k` largest entries in each row, or each column, of the Fourier-transformed matrix.

    The transform is A·W* for a left operand and W·B for a right one. The code calls the transformed vectors
    signals: they are the rows of A, or the columns of B, and are stored as rows either way.
    """

    method = "sfft"
    option_names = ("along",)
    linear_names = ("values",)

    def __init__(self, coordinates: Tensor, length: int, k: int, side: Side, kept: SparseMatrix) -> None:
        self.coordinates = coordinates  # signal × Fourier coordinate
        self.length = length
        self.shape = (len(coordinates), length) if side == "left" else (length, len(coordinates))
        self.k = k
        self.side: Side = side
        self.kept = kept

    @cached_property
    def matrix(self) -> Tensor:  # type: ignore[override]
        signals = synthesise(self.coordinates, self.length, self.side)
        return signals if self.side == "left" else signals.T

    @classmethod
    def orientations(cls, matrix: Tensor, k: int, options: Options) -> list[SparseFourier]:
        """The fit by rows, by columns or both, as the options allow. They share one transform."""
        side = options.side
        signals = matrix if side == "left" else matrix.T
        length = signals.shape[1]
        k = min(k, max(matrix.shape))
        coordinates = analyse(signals, side)
        fits = []
        for along in _open_orientations(options):
            if _by_signal(along, side):
                rows, columns = _top_of_each_signal(coordinates, k, length)
            else:
                rows, columns = _top_of_each_frequency(coordinates, k)
            fits.append(cls._keeping(matrix, coordinates, k, side, rows, columns))
        return fits

    @classmethod
    def _keeping(
        cls, matrix: Tensor, coordinates: Tensor, k: int, side: Side, signals: Tensor, places: Tensor
    ) -> SparseFourier:
        """The fit that keeps, for each i, the frequency `places[i]` of the signal `signals[i]`."""
        if not matrix.is_complex():
            signals, places = (
                signals.repeat_interleave(2),
                torch.stack([2 * places, 2 * places + 1], 1).flatten(),
            )
        kept = SparseMatrix(signals, places, coordinates[signals, places], coordinates.shape)
        fit = cls(coordinates, matrix.shape[1 if side == "left" else 0], k, side, kept)
        fit.matrix = matrix
        return fit

    @classmethod
    def fit(cls, matrix: Tensor, k: int, options: Options) -> SparseFourier:
        fits = cls.orientations(matrix, k, options)
        return max(fits, key=lambda fit: float(power(fit.kept.values).cpu().double().sum()))

    @classmethod
    def residue_shares(
        cls, matrix: Tensor, limit: int, options: Options, sample: int | None = None
    ) -> Tensor:
        side = options.side
        signals = matrix if side == "left" else matrix.T
        length = signals.shape[1]
        coordinates = analyse(sample_rows(signals, sample, options.seed), side)
        powers, real = power(_spectra(coordinates)), not matrix.is_complex()
        # A sample of the signals cannot show which of them are the largest at each frequency.
        sampled = len(coordinates) < len(signals)
        curves = []
        for by_signal in {_by_signal(along, side) or sampled for along in _open_orientations(options)}:
            if by_signal:
                energies = fq.ranked_energies(
                    powers * _share_of_pair(coordinates, length), limit, length, real
                )
            else:
                energies = powers.T.sort(descending=True).values
            curves.append(shares_left(energies.sum(0), limit))
        return torch.stack(curves).amin(0)

    @classmethod
    def fit_cost(cls, length: int, k: int) -> Cost:
        return Cost(fq.transform_arithmetic(length), 20 + k / 6)

    @classmethod
    def product_cost(cls, length: int, k: int) -> Cost:
        return Cost(k, 10 + k / 2)

    def add_left_product(self, out: Tensor, other: Tensor) -> None:
        self._add_product(out, other, along_signals=self.side == "left")

    def add_right_product(self, out: Tensor, other: Tensor) -> None:
        self._add_product(out.T, other.T, along_signals=self.side == "right")

    def _add_product(self, out: Tensor, other: Tensor, along_signals: bool) -> None:
        """out += S·other along the signals, or else Sᵀ·other, where S holds the kept signals as rows."""
        for block in row_blocks(other.T):
            part = other[:, block]
            if along_signals:
                self.kept.add_product(
                    out[:, block], analyse(part.T, "right" if self.side == "left" else "left").T
                )
            else:
                mixed = other.new_zeros(part.shape[1], self.coordinates.shape[1])
                self.kept.transposed.add_product(mixed.T, part)
                copy_into(out[:, block], synthesise(mixed, self.length, self.side).T, add=True)

    def dense_rows(self, rows: slice) -> Tensor:
        if self.side == "left":
            return synthesise(self.kept.dense_rows(rows), self.length, self.side)
        selector = self.coordinates.new_zeros(rows.stop - rows.start, self.length)
        selector.diagonal(rows.start).fill_(1)
        return self.right_product(selector)

    def components(self) -> dict[str, Tensor]:
        signals, places, values = self.kept.rows, self.kept.columns, self.kept.values
        if values.is_complex():
            frequencies = _flipped(places, self.length, self.side)
        else:
            signals, frequencies = signals[::2], places[::2] // 2
            counts = fq.multiplicity(frequencies, self.length, real=True).to(values.dtype)
            values = torch.complex(values[::2], values[1::2]) / counts.sqrt()
        return {"signals": signals, "frequencies": frequencies, "values": values}

    @classmethod
    def from_components(
        cls, matrix: Tensor, k: int, side: Side, components: dict[str, Tensor]
    ) -> SparseFourier:
        """ "values" is ignored: the kept entries are read again from the matrix's own transform."""
        rows = matrix if side == "left" else matrix.T
        length, real = rows.shape[1], not matrix.is_complex()
        signals = component(components, "signals", (-1,), matrix, limit=len(rows))
        places = component(
            components, "frequencies", (len(signals),), matrix, fq.spectrum_width(length, real)
        )
        places = places if real else _flipped(places, length, side)
        return cls._keeping(matrix, analyse(rows, side), k, side, signals, places)

    def transposed(self) -> SparseFourier:
        side: Side = "right" if self.side == "left" else "left"
        if self.matrix.is_complex():
            return self.from_components(self.matrix.T, self.k, side, self.components())
        fit = SparseFourier(self.coordinates, self.length, self.k, side, self.kept)
        fit.matrix = self.matrix.T
        return fit

    def state(self) -> dict[str, Tensor]:
        # Fits by rows and by columns keep different numbers of entries, so both are padded to one length.
        padding = (0, self.layout(self.shape, self.k)["values"].shape[0] - len(self.kept.values))
        entries = {"signals": self.kept.rows, "positions": self.kept.columns, "values": self.kept.values}
        padded = {name: torch.nn.functional.pad(tensor, padding) for name, tensor in entries.items()}
        return {"coordinates": self.coordinates, **padded}

    @classmethod
    def layout(cls, shape: tuple[int, int], k: int) -> dict[str, Stored]:
        length, signals = shape
        width = 2 * fq.spectrum_width(length, real=True)
        entries = (max(2 * signals * fq.slot_count(k, length, real=True), width * min(k, signals)),)
        return {
            "coordinates": Stored((signals, width)),
            "signals": Stored(entries, limit=signals),
            "positions": Stored(entries, limit=width),
            "values": Stored(entries),
        }

    @classmethod
    def restore(cls, state: dict[str, Tensor], shape: tuple[int, int], k: int) -> SparseFourier:
        coordinates, used = state["coordinates"], state["values"] != 0
        kept = SparseMatrix(
            state["signals"][used], state["positions"][used], state["values"][used], coordinates.shape
        )
        return cls(coordinates, shape[0], k, "right", kept)


def _flipped(places: Tensor, length: int, side: Side) -> Tensor:
    """Convert between a complex signal's frequencies and its coordinates, which on the left are negated."""
    return -places % length if side == "left" else places


def _by_signal(along: Along, side: Side) -> bool:
    return (along == "rows") == (side == "left")


def _open_orientations(options: Options) -> tuple[Along, ...]:
    if options.along:
        return (options.along,)
    return ("rows",) if options.side == "left" else ("rows", "columns")
