"""Seeded draws that leave torch's global generator alone and are the same on every device."""

import zlib

import torch
from torch import Tensor


def derive_seed(seed: int, purpose: str) -> int:
    """A separate seed for each purpose.

    Hashing also keeps our random vectors independent of data that the caller drew with the same seed.
    """
    return zlib.crc32(f"{purpose}:{seed}".encode())


def generator(seed: int, purpose: str) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(seed, purpose))


def gaussian(rows: int, columns: int, like: Tensor, seed: int, purpose: str) -> Tensor:
    draws = torch.randn(rows, columns, generator=generator(seed, purpose), dtype=torch.float32, device="cpu")
    return draws.to(like)


def sample_indices(count: int, sample: int | None, seed: int, device: torch.device) -> Tensor:
    """`sample` distinct indices below `count`, in order; all of them if `sample` is None."""
    if sample is None or sample >= count:
        return torch.arange(count, device=device)
    chosen = torch.randperm(count, generator=generator(seed, "sample"), device="cpu")[:sample]
    return chosen.sort().values.to(device)


def sample_rows(matrix: Tensor, sample: int | None, seed: int) -> Tensor:
    if sample is None or sample >= len(matrix):
        return matrix
    return matrix[sample_indices(len(matrix), sample, seed, matrix.device)]
