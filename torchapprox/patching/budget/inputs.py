"""The inputs for a budget: small pieces of the user's batches, or text that the model generates."""

import heapq
import math
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torchapprox.patching.calibrate.batches import (
    draw_tokens,
    is_causal,
    language_models,
    random_tokens,
    vocabulary_size,
)
from torchapprox.patching.progress import Progress, progress_bar
from torchapprox.patching.structure import running_device

ROWS = 6144  # fitted and checked together
FEWEST_TOKENS = 1024  # a language model that is given fewer adds its own
_PIECE_ROWS, _LONGEST_TEXT = 256, 512  # these bound the backward pass's memory
_FEWEST_PIECES = 12  # from one batch if it is large enough, since the check needs their variance
_PATCHES = 200  # roughly how many rows an image or a sound becomes
_SAMPLED_LENGTH = 256
_CACHE_SHARE, _SMALLEST_CACHE = 0.3, 512 << 20  # limit on the key-value cache, relative to the float32 model
_SAMPLED_SHARE, _INVENTED_SHARE = 5 / 8, 1 / 2  # of ROWS
_INVENTED_WORDS, _LONGEST_WORD = 30, 4
_WORD_PIECES = 1 / 192, 1 / 6  # the range of a frequency-sorted vocabulary that holds word pieces
GIVEN, SAMPLED, INVENTED, VARIED = "given", "sampled", "invented", "varied"
# What a piece is for: fitting the layers, comparing a layer's roundings, or checking the finished model.
FIT, TRIAL, CHECK = "fit", "trial", "check"
_ROLES = FIT, CHECK, FIT, FIT, CHECK, TRIAL


@dataclass
class Piece:
    """A small batch, its number of rows, where it came from, and what it is for."""

    batch: Any
    rows: int
    kind: str = GIVEN
    role: str = FIT


def role_in_turn(turn: int) -> str:
    return _ROLES[turn % len(_ROLES)]


def example_count(batch: Any) -> int:
    """The size of a batch's first dimension, or 1 if its tensors do not agree on it."""
    tensors = _tensors(batch)
    if not tensors or tensors[0].ndim < 2 or any(len(each) != len(tensors[0]) for each in tensors):
        return 1
    return len(tensors[0])


def _tensors(batch: Any) -> list[Tensor]:
    values = (
        batch.values()
        if isinstance(batch, Mapping)
        else batch
        if isinstance(batch, list | tuple)
        else [batch]
    )
    return [value for value in values if isinstance(value, Tensor) and value.ndim]


def taken(batch: Any, index: Any) -> Any:
    """`batch[index]` for each tensor, copied so that a piece does not keep its whole batch alive."""
    if isinstance(batch, Mapping):
        return {
            name: taken(value, index) if isinstance(value, Tensor) else value for name, value in batch.items()
        }
    if isinstance(batch, list | tuple):
        return tuple(taken(value, index) if isinstance(value, Tensor) else value for value in batch)
    return batch[index].detach().clone() if batch.ndim else batch


def _cropped(batch: Any) -> Any:
    """Cuts one long example to its first tokens. A batch with anything but tokens is left whole."""
    tensors = _tensors(batch)
    if any(each.ndim != 2 or each.shape != tensors[0].shape or each.is_floating_point() for each in tensors):
        return batch
    mask = batch.get("attention_mask") if isinstance(batch, Mapping) else None
    start = int(mask[0].ne(0).int().argmax()) if isinstance(mask, Tensor) else 0
    return taken(batch, (slice(None), slice(start, start + _LONGEST_TEXT)))


def _split(batch: Any) -> Iterator[Piece]:
    """Splits a batch into pieces along its first dimension, if all its tensors agree on that size."""
    if not (tensors := _tensors(batch)):
        yield Piece(batch, 1)
        return
    first, count = tensors[0], len(tensors[0])
    if not first.is_floating_point():
        rows = first[:1].numel()
    else:
        rows = 1 if first.ndim < 2 else first.shape[1:-1].numel() if first.ndim < 4 else _PATCHES
    if first.ndim < 2 or any(len(each) != count for each in tensors):
        yield Piece(batch, count * rows)
        return
    step = max(1, min(_PIECE_ROWS // max(rows, 1), count // _FEWEST_PIECES))
    for start in range(0, count, step):
        piece = taken(batch, slice(start, start + step))
        if rows > _LONGEST_TEXT:
            piece = _cropped(piece)
        kept = _tensors(piece)[0]
        yield Piece(piece, len(kept) * rows if kept.is_floating_point() else kept.numel())


def given_pieces(batches: Iterable[Any], seed: int) -> list[Piece]:
    """A seeded sample from the whole stream, of about `ROWS` rows, in random order."""
    chance, rows = random.Random(seed), 0
    kept: list[tuple[float, int, Piece]] = []
    for index, piece in enumerate(piece for batch in batches for piece in _split(batch)):
        heapq.heappush(kept, (chance.random(), index, piece))
        rows += piece.rows
        while len(kept) > _FEWEST_PIECES and rows - kept[0][2].rows >= ROWS:
            rows -= heapq.heappop(kept)[2].rows
    if not kept:
        raise ValueError("calibration holds no batches (a generator can be used only once)")
    return [piece for *_, piece in sorted(kept)]


def text_sampler(model: nn.Module) -> Any:
    """The causal language model that `model` is or wraps, if any."""
    found = language_models(model)
    return found[0] if len(found) == 1 and is_causal(found[0]) else None


def sampled_pieces(model: Any, seed: int, progress: Progress) -> list[Piece]:
    """Text drawn from the model's own predictions. Each begins with a random token, so that they differ."""
    from transformers import GenerationConfig

    config = model.config.get_text_config()
    drawn = next(random_tokens(model, _SAMPLED_LENGTH, seed + 1))["input_ids"][0]
    length, device = len(drawn), running_device(model)
    count = math.ceil(_SAMPLED_SHARE * ROWS / length)
    starts = drawn.repeat(-(-count // length))[:count, None].to(device)
    cache_bytes = 8 * length * getattr(config, "num_hidden_layers", 1) * getattr(config, "hidden_size", 1)
    allowed = max(_SMALLEST_CACHE, _CACHE_SHARE * 4 * sum(map(torch.numel, model.parameters())))
    rounds = -(-count // max(1, int(allowed // cache_bytes)))
    texts = []
    bar = progress_bar(None, "Sampling", "tokens", progress, count * (length - 1))
    own = model.generation_config
    model.generation_config = GenerationConfig()  # no penalties, and no end token
    try:
        draw = _Draw(torch.Generator().manual_seed(seed), bar)
        for some in starts.chunk(rounds):
            options = {
                "max_new_tokens": length - 1,
                "do_sample": False,
                "logits_processor": [draw],
                "use_cache": True,
            }
            texts += model.generate(
                some, attention_mask=torch.ones_like(some), pad_token_id=0, **options
            ).split(1)
    finally:
        model.generation_config = own
        bar.close()
    return [
        Piece(_as_batch(model, text.clone()), length, SAMPLED, role_in_turn(turn))
        for turn, text in enumerate(texts)
    ]


def invented_pieces(model: Any, seed: int) -> list[Piece]:
    """Texts in made-up languages: a few words of random word pieces, repeated by Zipf's law.

    When a model has to guess and copy, as in a language that it hardly knows, it is two or three times as
    sensitive to error as on its own text.
    """
    length = next(random_tokens(model, _SAMPLED_LENGTH, 0))["input_ids"].shape[1]
    chance, (low, high), size = random.Random(seed), _WORD_PIECES, vocabulary_size(model)
    frequencies, pieces = [1 / (rank + 2) for rank in range(_INVENTED_WORDS)], []
    for turn in range(math.ceil(_INVENTED_SHARE * ROWS / length)):
        words = [
            [
                int(size * low * (high / low) ** chance.random())
                for _ in range(chance.randint(1, _LONGEST_WORD))
            ]
            for _ in frequencies
        ]
        ids = [token for word in chance.choices(words, frequencies, k=length) for token in word][:length]
        batch = _as_batch(model, torch.tensor([ids], device="cpu"))
        pieces.append(Piece(batch, length, INVENTED, role_in_turn(turn)))
    return pieces


def _as_batch(model: Any, ids: Tensor) -> dict[str, Any]:
    template = next(random_tokens(model, 1, 0))
    return template | {
        name: value
        for name, value in (("input_ids", ids), ("attention_mask", torch.ones_like(ids)))
        if name in template
    }


class _Draw:
    """A logits processor that makes greedy decoding sample, without touching the user's random state."""

    def __init__(self, generator: torch.Generator, bar: tqdm) -> None:
        self._generator, self._bar = generator, bar

    def __call__(self, ids: Tensor, scores: Tensor) -> Tensor:
        token = draw_tokens(scores, self._generator)
        self._bar.update(len(scores))
        return torch.zeros_like(scores).scatter_(1, token, 1.0)
