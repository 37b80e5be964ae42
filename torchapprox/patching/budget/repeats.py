"""Divides the user's examples between fitting and checking, with all near copies of one on the same side."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchapprox.nn.fitting.copies import are_copies, unit_rows
from torchapprox.patching.budget.inputs import CHECK, FIT, TRIAL, Piece, example_count, role_in_turn, taken

_FEWEST_CHECKED = 64  # distinct rows. On fewer, an output with one large column can look twice as accurate
_FEWEST_TURNS = 12
_FOLDED_WIDTH = 256
_CHANCE_MATCH = 0.03  # at most this share of phrases may recur by chance


@dataclass
class Division:
    """The user's pieces with their roles. A group is an example and its near copies."""

    pieces: list[Piece]
    examples: int
    groups: int
    even_groups: float  # as many groups of one size would make a mean as steady
    distinct_rows: int  # with one example counted for each group
    checked_groups: int
    checked_rows: int  # distinct ones

    @property
    def is_mostly_repeats(self) -> bool:
        return 0 < 2 * self.groups <= self.examples

    @property
    def checks_too_little(self) -> bool:
        # Some models give one row of output for a whole example.
        return (self.checked_groups if self.is_mostly_repeats else self.checked_rows) < _FEWEST_CHECKED


def main_input(batch: Any) -> tuple[Any, Tensor | None]:
    """The key and value of the batch's largest tensor that is not a mask. A bare tensor's key is None."""
    if isinstance(batch, Mapping):
        named = sorted(batch.items(), key=lambda item: item[0] != "input_ids")
    else:
        named = list(enumerate(batch)) if isinstance(batch, list | tuple) else [(None, batch)]
    tensors = [
        (key, value)
        for key, value in named
        if isinstance(value, Tensor)
        and value.numel()
        and value.dtype != torch.bool
        and "mask" not in str(key)
    ]
    return max(tensors, key=lambda item: item[1].numel(), default=(None, None))


def divide(pieces: list[Piece]) -> Division:
    """Gives each group a role, and splits the pieces whose examples then differ in theirs."""
    counts = [example_count(piece.batch) for piece in pieces]
    rows = [piece.rows // count for piece, count in zip(pieces, counts, strict=True) for _ in range(count)]
    leaders = _leaders(pieces, counts)
    # The largest group comes first, and so is fitted. Neighbours, often from one document, share a turn.
    sizes = Counter(leaders)
    order = [leader for leader, _ in sizes.most_common()]
    step = max(1, min(max(counts, default=1), len(order) // _FEWEST_TURNS))
    role_of = {leader: role_in_turn(place // step) for place, leader in enumerate(order)}
    roles = [role_of[leader] for leader in leaders]
    if len(order) == 1:  # what differs between the near copies is still checked, beside made-up input
        roles = [CHECK if role_in_turn(index) == CHECK else FIT for index in range(len(leaders))]
    divided, remaining = [], iter(roles)
    for piece, count in zip(pieces, counts, strict=True):
        own = list(itertools.islice(remaining, count))
        for role in (FIT, TRIAL, CHECK):
            if places := [place for place in range(count) if own[place] == role]:
                batch = piece.batch if len(places) == count else taken(piece.batch, places)
                divided.append(Piece(batch, piece.rows * len(places) // count, role=role))
    checked = [rows[leader] for leader in order if role_of[leader] == CHECK]
    distinct = sum(rows[leader] for leader in order)
    even = len(leaders) ** 2 / max(1, sum(size**2 for size in sizes.values()))
    return Division(divided, len(leaders), len(order), even, distinct, len(checked), sum(checked))


def _leaders(pieces: list[Piece], counts: list[int]) -> list[int]:
    """For each example, the index of the first one in its group."""
    texts: dict[int, list[int]] = {}
    vectors: dict[int, dict[int, Tensor]] = defaultdict(dict)  # by their length
    for piece, count, start in zip(pieces, counts, itertools.accumulate([0, *counts]), strict=False):
        values = main_input(piece.batch)[1]
        if values is None or values.is_complex() or values.layout != torch.strided:
            continue
        examples = values.detach().cpu().reshape(count, -1)
        if values.is_floating_point() or values.ndim > 2:
            vectors[examples.shape[1]].update(enumerate(examples, start))
            continue
        for index, ids in enumerate(examples, start):
            texts[index] = _unpadded(ids)
    found = _text_leaders(texts)
    for same_length in vectors.values():
        indices = list(same_length)
        leaders = _vector_leaders(torch.stack([each.float() for each in same_length.values()]))
        found |= {index: indices[leader] for index, leader in zip(indices, leaders, strict=True)}
    return [found.get(index, index) for index in range(sum(counts))]


def _unpadded(ids: Tensor) -> list[int]:
    """The tokens, with a run of one token at either end counted once."""
    runs = ids.unique_consecutive(return_counts=True)[1].tolist()
    return ids[runs[0] - 1 : len(ids) - runs[-1] + 1].tolist()


def _vector_leaders(rows: Tensor) -> list[int]:
    units = unit_rows(rows.nan_to_num(0, 0, 0))
    if units.shape[1] > _FOLDED_WIDTH:  # sums of columns with random signs keep the distances
        generator = torch.Generator().manual_seed(0)
        places = torch.randperm(units.shape[1], generator=generator, device="cpu") % _FOLDED_WIDTH
        signs = torch.randint(2, places.shape, generator=generator, device="cpu") * 2 - 1
        folded = units.new_zeros(len(units), _FOLDED_WIDTH).index_add_(1, places, units.mul_(signs))
        units = torch.nn.functional.normalize(folded, dim=1)
    leaders: list[int] = []
    for index, first in enumerate(are_copies(units).fill_diagonal_(True).max(1).indices.tolist()):
        leaders.append(leaders[first] if first < index else index)
    return leaders


def _text_leaders(texts: dict[int, list[int]]) -> dict[int, int]:
    """A text joins an earlier group if most of its tokens lie in phrases that earlier texts have."""
    length = _phrase_length(Counter(itertools.chain.from_iterable(texts.values())))
    owners: dict[tuple[int, ...], int] = {}
    leaders = {}
    for index, ids in texts.items():
        phrases = [tuple(ids[start : start + length]) for start in range(max(1, len(ids) - length + 1))]
        covered = {
            start + offset: owners[phrase]
            for start, phrase in enumerate(phrases)
            if phrase in owners
            for offset in range(len(phrase))
        }
        is_copy = 2 * len(covered) > len(ids)
        leaders[index] = Counter(covered.values()).most_common(1)[0][0] if is_copy else index
        for phrase in phrases:
            owners.setdefault(phrase, leaders[index])
    return leaders


def _phrase_length(counts: Counter[int]) -> int:
    """How many tokens seldom recur together by chance: three for words, and more for a small alphabet."""
    if len(counts) < 2:
        return 1
    total = counts.total()
    same = sum((count / total) ** 2 for count in counts.values())
    return max(3, math.ceil(math.log(_CHANCE_MATCH / total) / math.log(same)))
