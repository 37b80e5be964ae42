"""Variations of the user's examples that are unlike each of them, for when too few are left to check on."""

import itertools
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.patching.budget.inputs import CHECK, TRIAL, VARIED, Piece, example_count
from torchapprox.patching.budget.repeats import Division, main_input
from torchapprox.patching.calibrate.batches import draw_ids, language_models, vocabulary_size

_EXAMPLES, _MOST_ROWS, _FEWEST_PIECES = 192, 3072, 6
_TRIAL_EVERY = 3


def varied_pieces(model: nn.Module, data: Division, seed: int) -> list[Piece]:
    """Pieces for trials and for the check. There are none if the input is neither real numbers nor text."""
    generator = torch.Generator().manual_seed(seed)
    found = language_models(model)
    sources = [
        (piece, key, values)
        for piece in data.pieces
        for key, values in [main_input(piece.batch)]
        if values is not None
        and (values.is_floating_point() or (len(found) == 1 and key in (None, 0, "input_ids")))
    ]
    real = [values for *_, values in sources if values.is_floating_point()]
    centres = {
        shape: _centre(
            torch.cat([torch.atleast_1d(each) for each in real if each.shape[1:] == shape]), data.even_groups
        )
        for shape in {each.shape[1:] for each in real}
    }
    pieces: list[Piece] = []
    examples = rows = 0
    for turn, (piece, key, values) in enumerate(itertools.cycle(sources)):
        if turn >= _FEWEST_PIECES and (examples >= _EXAMPLES or rows >= _MOST_ROWS):
            break
        if values.is_floating_point():
            varied = _reflected(values, centres[values.shape[1:]], generator)
        else:
            varied = _redrawn(values, found[0], generator)
        role = CHECK if turn % _TRIAL_EVERY else TRIAL
        pieces.append(Piece(_with_input(piece.batch, key, varied), piece.rows, VARIED, role))
        examples, rows = examples + example_count(piece.batch), rows + piece.rows
    return pieces


def _centre(examples: Tensor, distinct: float) -> Tensor:
    """The examples' mean, shrunk by the share of it that so few would have by chance, and so was fitted."""
    variance, mean = torch.var_mean(examples.double(), 0, correction=0)
    if distinct <= 1:
        return torch.zeros_like(mean)
    by_chance = variance.sum() / (distinct - 1) / mean.square().sum()
    return mean * (1 - by_chance).nan_to_num(0).clamp(min=0)


def _reflected(values: Tensor, centre: Tensor, generator: torch.Generator) -> Tensor:
    """Reflects a random half of the values about the centre, which keeps each feature's size."""
    kept = torch.rand(values.shape, generator=generator, device="cpu") < 0.5
    return values.where(kept.to(values.device), (2 * centre - values).to(values.dtype))


def _redrawn(ids: Tensor, model: Any, generator: torch.Generator) -> Tensor:
    """Random tokens in the place of all but the first and the special ones, which a model may rely on."""
    settings = model.config.get_text_config().to_dict() | model.config.to_dict()
    named = [value for name, value in settings.items() if name.endswith(("_token_id", "_token_index"))]
    special = ids.new_tensor([each for each in named if isinstance(each, int)])
    drawn = draw_ids(vocabulary_size(model), ids.numel(), generator).view(ids.shape).to(ids)
    kept = torch.isin(ids, special) | torch.isin(drawn, special)
    kept[..., 0] = True
    return ids.where(kept, drawn)


def _with_input(batch: Any, key: Any, values: Tensor) -> Any:
    if key is None:
        return values
    return {**batch, key: values} if isinstance(batch, Mapping) else (*batch[:key], values, *batch[key + 1 :])
