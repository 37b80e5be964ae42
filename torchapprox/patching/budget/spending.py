"""Each layer's possible settings, and the combination with the least expense that stays within a cost.

Cost is error. Expense is estimated time, or bytes if any layer may have fewer than 8 bits.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from torchapprox import ops
from torchapprox.ops.linear.layout import BITS, weight_spec

_INT8_TIME = 1 / 3  # an int8 multiply-add's time over a float32 one's
MORE_DIRECTIONS = 64
# By bits, a layer's squared error on Gaussian residues, with the rounding of its rows.
_SQUARED_ERRORS = {4: 0.0067, 5: 0.0017, 8: 0.00017}


class Setting(NamedTuple):
    rank: int
    bounded: bool
    bits: int = 8

    def time(self, in_features: int, out_features: int, siblings: int) -> float:
        """The estimated time for one row, counted in float32 multiply-adds."""
        return _INT8_TIME * in_features * out_features + self.rank * (
            2 * in_features / siblings + out_features
        )

    def bytes(self, in_features: int, out_features: int) -> int:
        spec = weight_spec(in_features, out_features, self.rank, bits=self.bits)
        return sum(math.prod(shape) * dtype.itemsize for shape, dtype in spec.values())


class Choice(NamedTuple):
    expense: float
    cost: float
    setting: Setting | None  # None for the exact layer


def finer_settings(rank: int, in_features: int) -> list[Setting]:
    more = max(rank, min(MORE_DIRECTIONS, in_features // 8))
    settings = [Setting(more, True)] * (more > rank)
    # On avx2, wide codes double the time, and the exact layer gains more accuracy for its time.
    if ops.kernel_name() != "avx2":
        settings += [Setting(each, False) for each in {rank, more}]
    return settings


def wider_choices(fewest: Setting, cost: float, in_features: int, out_features: int) -> list[Choice]:
    """`fewest`, whose cost was measured, and each wider setting, whose cost follows from it."""
    settings = [fewest._replace(bits=bits) for bits in BITS if bits >= fewest.bits]
    unit = cost / _SQUARED_ERRORS[fewest.bits]
    return [
        Choice(each.bytes(in_features, out_features), unit * _SQUARED_ERRORS[each.bits], each)
        for each in settings
    ]


def _worthwhile(choices: list[Choice]) -> list[Choice]:
    """The choices on the lower convex hull of expense against cost, cheapest first. No other is ever best."""
    hull: list[Choice] = []
    for choice in sorted(choices, key=lambda each: each[:2]):
        if hull and choice.cost >= hull[-1].cost:
            continue
        while len(hull) > 1 and _gain(hull[-2], hull[-1]) <= _gain(hull[-1], choice):
            hull.pop()
        hull.append(choice)
    return hull


def _gain(before: Choice, after: Choice) -> float:
    return (before.cost - after.cost) / (after.expense - before.expense)


def cheapest(choices: Mapping[str, list[Choice]], allowed: float) -> dict[str, Choice]:
    """Picks a cheap choice for each layer so that the costs sum to at most `allowed`.

    That is always possible, because each layer's choices include the exact layer, at no cost.
    """
    hulls = {name: _worthwhile(each) for name, each in choices.items()}
    plan = {name: hull[0] for name, hull in hulls.items()}
    steps = [
        (_gain(*pair), name, pair[1]) for name, hull in hulls.items() for pair in itertools.pairwise(hull)
    ]
    excess, taken = sum(choice.cost for choice in plan.values()) - allowed, []
    for _, name, choice in sorted(steps, key=lambda step: -step[0]):
        if excess <= 0 < allowed:
            break
        taken.append((name, plan[name], choice))
        excess -= plan[name].cost - choice.cost
        plan[name] = choice
    # A large last step, such as making the head exact, may make earlier steps unnecessary. Undo those.
    for name, before, choice in reversed(taken):
        if allowed > 0 and plan[name] is choice and excess + before.cost - choice.cost <= 0:
            excess += before.cost - choice.cost
            plan[name] = before
    return plan
