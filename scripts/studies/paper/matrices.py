"""The paper's test matrices, in float64."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Generator, Tensor

_BLOCK = 10
_GPT2 = "openai-community/gpt2"
BUS_FILES = {"bus494": "matrices/494_bus.mtx", "bus662": "matrices/662_bus.mtx"}
PHOTOGRAPHS = {"astronaut": "images/astronaut.png", "camera": "images/camera.png"}
GPT2_TEXT = dict.fromkeys(("gpt2_input", "gpt2_query"), "text/authors_passage.txt")


def _uniform(generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def general(size: int, generator: Generator) -> Tensor:
    return _uniform(generator, size, size)


def gaussian(size: int, generator: Generator) -> Tensor:
    return torch.randn(size, size, generator=generator).double()


def symmetric(size: int, generator: Generator) -> Tensor:
    matrix = general(size, generator)
    return (matrix + matrix.T) / 2


def hankel(size: int, generator: Generator) -> Tensor:
    return _uniform(generator, 2 * size - 1).unfold(0, size, 1).contiguous()


def toeplitz(size: int, generator: Generator) -> Tensor:
    return hankel(size, generator).flip(0)


def block_toeplitz(size: int, generator: Generator) -> Tensor:
    """10×10 blocks that depend only on the distance from the diagonal."""
    steps = torch.arange(-(-size // _BLOCK))
    blocks = _uniform(generator, len(steps), _BLOCK, _BLOCK)[(steps[:, None] - steps).abs()]
    return blocks.transpose(1, 2).flatten(2).flatten(0, 1)[:size, :size].contiguous()


def kappa(size: int, generator: Generator) -> Tensor:
    """Ill-conditioned, with signs that oscillate and sizes that fall away from the diagonal. Not random."""
    steps = torch.arange(size, dtype=torch.float64)
    return torch.exp(-(steps[:, None] - steps).abs() / 2) * torch.sin(
        torch.minimum(steps[:, None], steps) + 1
    )


def _with_singular_values(size: int, values: Tensor, generator: Generator) -> Tensor:
    """Singular vectors from the Haar distribution, for as many values as are given."""
    bases = []
    for _ in range(2):
        basis, triangle = torch.linalg.qr(torch.randn(size, len(values), generator=generator).double())
        bases.append(basis * triangle.diagonal().sign())
    return bases[0] * values @ bases[1].T


def type1(size: int, generator: Generator) -> Tensor:
    """Singular values exp(−i/10). Those past the 370th are below float64's precision."""
    return _with_singular_values(size, torch.exp(-torch.arange(min(size, 370)).double() / 10), generator)


def type2(size: int, generator: Generator) -> Tensor:
    """Type 1 plus uniform noise of half its norm."""
    signal, noise = type1(size, generator), general(size, generator)
    return signal + 0.5 * signal.norm() / noise.norm() * noise


def type3(size: int, generator: Generator) -> Tensor:
    """Singular values that fall in a straight line."""
    return _with_singular_values(size, torch.arange(size, 0, -1).double() / size, generator)


SYNTHETIC: dict[str, Callable[[int, Generator], Tensor]] = {
    make.__name__: make
    for make in (general, gaussian, symmetric, toeplitz, hankel, block_toeplitz, kappa, type1, type2, type3)
}


def read_matrix_market(path: Path) -> Tensor:
    from scipy.io import mmread

    matrix = torch.from_numpy(mmread(path, spmatrix=False).toarray())
    return matrix if matrix.is_complex() else matrix.double()


def read_photograph(path: Path, size: int) -> Tensor:
    """Grey levels in [0, 1], resized to a square."""
    from PIL import Image

    with Image.open(path) as image:
        return torch.from_numpy(np.asarray(image.convert("L").resize((size, size))) / 255)


@functools.cache
def gpt2_matrices(text: Path) -> dict[str, Tensor]:
    """The input of GPT-2's middle attention block on a text's first 768 tokens, and its query weight."""
    from transformers import AutoModel, AutoTokenizer

    model = AutoModel.from_pretrained(_GPT2)
    width, middle = model.config.n_embd, model.config.n_layer // 2
    tokens = AutoTokenizer.from_pretrained(_GPT2)(text.read_text(encoding="utf-8")[: 5 * width]).input_ids[
        :width
    ]
    with torch.no_grad():
        hidden = model(torch.tensor([tokens]), output_hidden_states=True).hidden_states[middle][0]
        block = model.h[middle]
        return {
            "gpt2_input": block.ln_1(hidden).double(),
            "gpt2_query": block.attn.c_attn.weight[:, :width].double(),
        }


def make_matrix(name: str, size: int, generator: Generator, data: Path | None = None) -> Tensor:
    """A synthetic matrix, or one from the folder `data`. Bus and GPT-2 matrices have their own sizes."""
    if name in SYNTHETIC:
        return SYNTHETIC[name](size, generator)
    files = BUS_FILES | PHOTOGRAPHS | GPT2_TEXT
    if name not in files:
        raise ValueError(f"there is no test matrix {name!r}; choose from {', '.join([*SYNTHETIC, *files])}")
    if data is None or not (data / files[name]).is_file():
        raise FileNotFoundError(f"{name} needs {files[name]} in the data folder")
    if name in GPT2_TEXT:
        return gpt2_matrices(data / files[name])[name].clone()
    return (
        read_matrix_market(data / files[name])
        if name in BUS_FILES
        else read_photograph(data / files[name], size)
    )


def make_pair(
    left: str, right: str, size: int, seed: int, data: Path | None = None, dtype: torch.dtype = torch.float32
) -> tuple[Tensor, Tensor]:
    """Two independent draws."""
    generator = torch.Generator().manual_seed(seed)
    a, b = (make_matrix(name, size, generator, data) for name in (left, right))
    # Kappa's far corners would be subnormal, which slows most processors a hundredfold.
    a, b = (matrix.masked_fill_(matrix.abs() < 1e-15, 0).to(dtype) for matrix in (a, b))
    return a, b


def relative_error(found: Tensor, expected: Tensor) -> float:
    expected = expected.to(torch.promote_types(expected.dtype, torch.float64))
    return float((found - expected).norm() / expected.norm())
