"""How much of a model the patch replaced, what is left, and what that leaves to gain."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import nn

from torchapprox.nn.origin import tied_weight
from torchapprox.nn.replacement import Replacement

_PARTS_NAMED, _SMALLEST_NAMED = 3, 0.001
_LARGEST_TELLING_GAIN = 20  # no processor's int8 is so much quicker than its float32

Amounts = Mapping[nn.Module, float]  # each module's own, without its submodules'


@dataclass
class Share:
    """Of one measure of the dense model: the share that was replaced, and the largest other parts'."""

    replaced: float
    left: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        left = ", ".join(f"{name} {share:.1%}" for name, share in self.left.items())
        return f"{self.replaced:6.1%} replaced" + f"; largest left: {left}" * bool(left)


@dataclass
class Coverage:
    weights: Share
    arithmetic: Share | None = None  # these two come from the inputs given to `report`
    time: Share | None = None
    # The model's speed-up if the replaced layers took no time. None if nothing else does.
    most_gain: float | None = None

    def __str__(self) -> str:
        shares = {"weights": self.weights, "arithmetic": self.arithmetic, "time": self.time}
        lines = [f"  {name:<10} {share}" for name, share in shares.items() if share]
        if self.most_gain is None or self.most_gain > _LARGEST_TELLING_GAIN:
            gain = "what is left hardly limits the gain"
        else:
            gain = f"the replaced layers can make the model at most {self.most_gain:.1f}x as quick"
        basis = "By that time" if self.time else "If time follows the weights (inputs= measures it)"
        return "\n".join(["Coverage of the dense model:", *lines, f"  {basis}, {gain}."])


def weights_of(model: nn.Module, borrowers: set[nn.Module]) -> Amounts:
    """The dense model's parameters, each counted once. One that a replaced head is tied to is the head's.

    `borrowers` are the rounded tables that are one copy with another module.
    """
    counts: dict[nn.Module, float] = defaultdict(float)
    counted = set()
    for module in model.modules():
        if isinstance(module, Replacement) and module not in borrowers:
            if (tied := tied_weight(module)) is None or tied not in counted:
                counts[module] += module.in_features * module.out_features
            counted.add(tied)
    for module in model.modules():
        for each in module.parameters(recurse=False):
            if each not in counted and not nn.parameter.is_lazy(each):
                counts[module] += each.numel()
                counted.add(each)
    return counts


def coverage_of(model: nn.Module, weights: Amounts, arithmetic: Amounts, seconds: Amounts) -> Coverage:
    """The last two are empty if no inputs were run."""
    names = {module: name for name, module in model.named_modules()}
    # A table is only looked up, so its size says nothing of its time.
    multiplied = {each: count for each, count in weights.items() if not isinstance(each, nn.Embedding)}
    replaced = _share(seconds or multiplied, names).replaced
    return Coverage(
        _share(weights, names),
        _share(arithmetic, names) if arithmetic else None,
        _share(seconds, names) if seconds else None,
        1 / (1 - replaced) if replaced < 1 else None,
    )


def _share(amounts: Amounts, names: Mapping[nn.Module, str]) -> Share:
    """What is left is grouped by class."""
    total, kinds = sum(amounts.values()), defaultdict(list)
    if not total:
        return Share(0.0)
    for module, amount in amounts.items():
        if amount and not isinstance(module, Replacement):
            kinds[type(module).__name__].append(module)
    left = {}
    for kind, modules in kinds.items():
        label = f"{len(modules)} x {kind}" if len(modules) > 1 else names[modules[0]] or kind
        left[label] = sum(amounts[each] for each in modules) / total
    largest = sorted(left, key=lambda label: -left[label])[:_PARTS_NAMED]
    replaced = sum(amount for each, amount in amounts.items() if isinstance(each, Replacement)) / total
    return Share(replaced, {label: left[label] for label in largest if left[label] >= _SMALLEST_NAMED})
