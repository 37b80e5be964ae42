"""Give more directions to the first layers of an image model.

A vision transformer picks some featureless patches and gives them huge activations. Its first layers make
that choice, and a small error there changes it. Their rows and weights are close to low rank, so more
directions remove much of their error. In later layers they remove little.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

from torch import nn

from torchapprox.nn import LayerConfig, RowStatistics
from torchapprox.nn.config import DEFAULT_RANK
from torchapprox.patching.calibrate.calibration import ENOUGH_ROWS
from torchapprox.patching.calibrate.made_up.towers import towers
from torchapprox.patching.select.selection import Candidate
from torchapprox.patching.structure import widths

_FIRST_RANKS, _LATER_RANK = (96, 64), 32
_INPUTS_PER_DIRECTION = 8  # at the least
# The added multiply-adds, as a share of the dense layers'. They are in float32, so their share of a patched
# model's time is about three times this.
_ALLOWANCE = 0.012


def widened_settings(
    model: nn.Module, groups: list[list[Candidate]], statistics: Mapping[str, RowStatistics]
) -> dict[str, LayerConfig]:
    """New settings for the groups that get more directions, by the name of each one's first layer.

    `statistics` are in the order in which the layers ran.
    """
    by_name = {group[0].name: group for group in groups if not group[0].is_conv}
    ran = [(by_name[name], rows.count) for name, rows in statistics.items() if name in by_name]
    settings: dict[str, LayerConfig] = {}
    for tower in towers(model):
        if tower.main_input_name == "pixel_values":
            modules = set(tower.modules())
            settings.update(_spend([(group, rows) for group, rows in ran if group[0].linear in modules]))
    return settings


def _spend(groups: list[tuple[list[Candidate], int]]) -> Iterator[tuple[str, LayerConfig]]:
    """Widens one group after another, until the allowance is used. Each comes with its number of rows."""
    shapes = [
        (widths(group[0].linear)[0], sum(widths(each.linear)[1] for each in group)) for group, _ in groups
    ]
    allowed = _ALLOWANCE * sum(
        rows * inputs * outputs for (_, rows), (inputs, outputs) in zip(groups, shapes, strict=True)
    )
    ranks = itertools.chain(_FIRST_RANKS, itertools.repeat(_LATER_RANK))
    for ((first, *_), rows), (inputs, outputs) in zip(groups, shapes, strict=True):
        rank = min(next(ranks), inputs // _INPUTS_PER_DIRECTION)
        chosen_by_user = first.settings != LayerConfig(seed=first.settings.seed, bits=first.settings.bits)
        if chosen_by_user or rank <= DEFAULT_RANK or rows < ENOUGH_ROWS:
            continue
        allowed -= rows * (rank - DEFAULT_RANK) * (2 * inputs + outputs)
        if allowed < 0:
            return
        yield first.name, replace(first.settings, k=rank)
