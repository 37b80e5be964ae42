"""The circulant decomposition of Hariprasad and Venkatapathi: the Fourier series of a matrix's cycles."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchapprox.decompositions import frequencies as fq
from torchapprox.decompositions.base import Cost
from torchapprox.decompositions.tiled import RowMap, Tiled, cycle_blocks, cycle_energies, read_cycles
from torchapprox.ops.matrix.chunks import new_matrix
from torchapprox.ops.matrix.cycles import cycle_product
from torchapprox.ops.matrix.thin import thin_matmul


class Circulants(Tiled):
    """Ã[i, (i + j) mod n] = Σ exp(2πi·label·i / n)·vector[j]: circulants with a phase on each row.

    A real matrix stores one of each conjugate pair.
    """

    method = "circulant"
    label_name = "frequencies"
    complex_vectors = True

    @classmethod
    def _fit_square(cls, square: Tensor, k: int) -> tuple[Tensor, Tensor]:
        size, real = len(square), not square.is_complex()
        width = fq.spectrum_width(size, real)
        storage = new_matrix(size, 2 * width, square.real)
        spectra = torch.view_as_complex(storage.view(size, width, 2))  # cycle × frequency
        powers = storage.new_zeros(width)
        for shifts, cycles in cycle_blocks(square):
            spectrum = fq.transform(cycles)
            spectra[shifts] = spectrum
            powers += fq.total_power(spectrum)
        frequencies, kept = fq.strongest(powers, k, size, real)
        return frequencies, (spectra[:, frequencies] * kept / size).T.contiguous()

    @classmethod
    def _energies(cls, square: Tensor, limit: int, sample: int | None, seed: int) -> Tensor:
        size = len(square)
        if sample is None or sample >= size:
            powers = torch.stack(
                [fq.total_power(fq.transform(block)) for _, block in cycle_blocks(square)]
            ).sum(0)
        else:
            # Sample cycles in proportion to their energy: a uniform sample would miss a heavy diagonal.
            energies = cycle_energies(square, sample, seed)
            steps = (torch.arange(sample, device=square.device) + 0.5) * (energies.sum() / sample)
            cycles = read_cycles(square, torch.searchsorted(energies.cumsum(0), steps).clamp_max(size - 1))
            cycles = torch.nn.functional.normalize(cycles, dim=1)
            powers = fq.total_power(fq.transform(cycles)) * (energies.sum() / sample)
        return fq.ranked_energies(powers / size, limit, size, not square.is_complex())

    @classmethod
    def _stored_shape(cls, k: int, length: int) -> tuple[int, ...]:
        return (fq.slot_count(k, length, real=True), length, 2)

    @classmethod
    def fit_cost(cls, length: int, k: int) -> Cost:
        return Cost(fq.transform_arithmetic(length), 14)

    @classmethod
    def product_cost(cls, length: int, k: int) -> Cost:
        return Cost(2 * fq.transform_arithmetic(length) + 2 * k, 20 + k / 6)

    def _row_map(self, index: int, transposed: bool) -> RowMap:
        # In the Fourier domain each component is one wrapped diagonal: it shifts the spectrum by its label,
        # and multiplies it by the circulant's eigenvalues.
        used = self.vectors[index].any(1)
        shifts, vectors = self.labels[index][used], self.vectors[index][used]
        size, real = vectors.shape[1], not self.matrix.is_complex()
        if not len(shifts):
            return torch.zeros_like
        if real:
            # Not conj(), which only sets a flag that custom operators lose on torch.compile's first run.
            paired = fq.multiplicity(shifts, size, real) == 2
            shifts = torch.cat([shifts, size - shifts[paired]])
            vectors = torch.cat([vectors, vectors[paired].conj_physical()])
        outputs = torch.arange(fq.spectrum_width(size, real), device=shifts.device)
        modes = (shifts[:, None] - outputs) % size if transposed else outputs.expand(len(shifts), -1)
        weights = torch.fft.fft(vectors, norm="forward").gather(1, modes)
        inverse = torch.fft.irfft if real else torch.fft.ifft
        return lambda rows: inverse(
            cycle_product(fq.transform(rows), shifts, weights, size), size, norm="forward"
        )

    def _transposed_square(self, index: int) -> tuple[Tensor, Tensor]:
        labels, vectors = self.labels[index], self.vectors[index]
        return labels, fq.waves(labels, vectors.shape[1], vectors) * vectors.flip(1).roll(1, 1)

    @cached_property
    def _cycle_factors(self) -> list[tuple[Tensor, Tensor]]:
        """For each square, two thin factors whose product has cycle j in column j.

        The cycles are listed twice over, so that any row can be read as one slice without wrapping.
        """
        factors = []
        for labels, vectors in zip(self.labels, self.vectors, strict=True):
            size = vectors.shape[1]
            phases = fq.waves(labels, size, vectors)
            if not self.matrix.is_complex():
                vectors = vectors * fq.multiplicity(labels, size, real=True)[:, None]
                phases, vectors = (
                    torch.cat([phases.real, -phases.imag]),
                    torch.cat([vectors.real, vectors.imag]),
                )
            factors.append((phases.T.contiguous(), vectors.repeat(1, 2)))
        return factors

    def _write_rows(self, out: Tensor, index: int, start: int) -> None:
        phases, vectors = self._cycle_factors[index]
        count, size = out.shape
        # Column 0 of row i lies on cycle −i, so each row is read from one place further left than the last.
        cycles = vectors[:, size - start - count + 1 : 2 * size - start]
        window = thin_matmul(phases[start : start + count], cycles).contiguous()
        out.copy_(window.as_strided((count, size), (window.shape[1] - 1, 1), count - 1))
