"""Time a patched model's layers on given inputs, and compare it with the exact model."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.nn import ApproxConv, ApproxLinear
from torchapprox.nn.patches import output_rows
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.calibrate.batches import Padding, evaluating, main_output, run
from torchapprox.patching.structure import LAYER_TYPES, widths
from torchapprox.patching.swap.stacks import unstacking
from torchapprox.reporting.profiling import Profile, now

_VALUES_AT_ONCE = 1 << 18  # keeps the float64 temporaries in cache

_Pairs = dict[str, tuple[Replacement, nn.Module]]


def _in_pieces(first: Tensor, second: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Matching blocks of rows of two matrices, in float64."""
    rows = max(1, _VALUES_AT_ONCE // second.shape[1])
    for ours, theirs in zip(first.split(rows), second.split(rows), strict=True):
        yield ours.cpu().double(), theirs.cpu().double()


@dataclass
class RelativeError:
    """‖approximate − exact‖ / ‖exact‖ over everything added."""

    difference: float = 0.0
    size: float = 0.0

    def add(self, approximate: Tensor, exact: Tensor, offset: Tensor | float = 0.0) -> None:
        for ours, theirs in _in_pieces(approximate, exact):
            self.difference += float((ours - theirs).square().sum())
            self.size += float((theirs - offset).square().sum())

    @property
    def value(self) -> float | None:
        return (self.difference / self.size) ** 0.5 if self.size else None


@dataclass
class Measurements:
    """Times and errors by layer name, summed over all batches. The name "" is the whole model."""

    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    exact_seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    errors: dict[str, RelativeError] = field(default_factory=lambda: defaultdict(RelativeError))
    kl_sum: float = 0.0
    distributions: int = 0

    @property
    def kl(self) -> float | None:
        return self.kl_sum / self.distributions if self.distributions else None


def measure(
    model: nn.Module, batches: Iterable[Any], exact: nn.Module | None, profile: Profile
) -> Measurements:
    """Run each batch through `model`, and through `exact` if given. It is added to `profile` too."""
    found = Measurements()
    with ExitStack() as stack:
        stack.enter_context(evaluating(model))
        if exact is not None:
            stack.enter_context(evaluating(exact))
        for index, batch in enumerate(batches):
            if index == 0:
                run(model, batch)  # a first call pays for page faults and packing
            output = _timed_run(model, batch, found.seconds)
            profile.add(batch)
            if exact is not None:
                with _paired_layers(model, exact) as pairs:
                    _compare(output, exact, pairs, batch, found)  # warms the exact model up, too
                _timed_run(exact, batch, found.exact_seconds)
    if not found.seconds:
        raise ValueError("inputs holds no batches (a generator can be used only once)")
    return found


def compare(
    model: nn.Module, batches: Iterable[Any], exact: nn.Module, *, layers: bool = False
) -> Measurements:
    """Runs each model once, and measures the output's error. With `layers` it measures each layer's too."""
    found = Measurements()
    pairing: AbstractContextManager[Any] = _paired_layers(model, exact) if layers else nullcontext({})
    with evaluating(model), evaluating(exact), pairing as pairs:
        for batch in batches:
            _compare(run(model, batch), exact, pairs, batch, found)
    return found


@contextmanager
def _paired_layers(model: nn.Module, exact: nn.Module) -> Iterator[_Pairs]:
    """Pairs each replaced layer with its original. Meanwhile the exact model's stacks are split."""
    with unstacking(exact):
        yield _pair_layers(model, exact)


def _pair_layers(model: nn.Module, exact: nn.Module) -> _Pairs:
    originals = dict(exact.named_modules())
    pairs: _Pairs = {}
    for name, layer in model.named_modules():
        if isinstance(layer, ApproxLinear | ApproxConv):
            original = originals.get(name)
            if isinstance(original, Replacement):
                raise ValueError("exact is patched too: patch works in place, so copy the model beforehand")
            if not isinstance(original, LAYER_TYPES) or widths(original) != widths(layer):
                raise ValueError(f"exact is another model: it has no linear layer {name} of the same shape")
            pairs[name] = layer, original
    return pairs


def _timed_run(model: nn.Module, batch: Any, seconds: dict[str, float]) -> Any:
    def tick(name: str, sign: int, *hook_arguments: Any) -> None:
        seconds[name] += sign * now()

    with ExitStack() as stack:
        for name, layer in model.named_modules():
            if name and isinstance(layer, LAYER_TYPES):
                stack.enter_context(layer.register_forward_pre_hook(partial(tick, name, -1)))
                stack.enter_context(layer.register_forward_hook(partial(tick, name, 1)))
        run(model, batch)
    # Hooks stop blocks from running natively, so the whole model is timed in a pass without them.
    tick("", -1)
    output = run(model, batch)
    tick("", 1)
    return output


def _compare(
    output: Any,
    exact: nn.Module,
    pairs: _Pairs,
    batch: Any,
    found: Measurements,
) -> None:
    padding = Padding(exact)
    padding.batch = batch

    def compare_layer(name: str, original: Any, args: Any, kwargs: Any, result: Tensor) -> None:
        layer, values = pairs[name][0], args[0] if args else next(iter(kwargs.values()))
        if values.is_nested:  # torch's encoder packs a padded batch
            values, result = torch.cat(values.unbind()), torch.cat(result.unbind())
        real = slice(None) if isinstance(layer, ApproxConv) else padding.real_positions(values, original)
        ours = output_rows(layer, layer(values.to(layer.weight.device)))
        bias = 0.0 if layer.bias is None or layer.bias.is_meta else layer.bias.cpu()
        found.errors[name].add(ours.to(result.device)[real], output_rows(layer, result)[real], bias)

    with ExitStack() as stack:
        stack.enter_context(padding.watching())
        for name, (_, original) in pairs.items():
            stack.enter_context(
                original.register_forward_hook(partial(compare_layer, name), with_kwargs=True)
            )
        key, theirs = main_output(run(exact, batch))
    ours, theirs = padding.real_rows(main_output(output)[1]), padding.real_rows(theirs)
    found.errors[""].add(ours, theirs)
    if key == "logits" and theirs.shape[-1] > 1:
        for our_rows, their_rows in _in_pieces(ours, theirs):
            target = their_rows.log_softmax(-1)
            terms = target.exp() * (target - our_rows.log_softmax(-1))
            found.kl_sum += float(terms.masked_fill(target.isneginf(), 0).sum())
        found.distributions += len(theirs)
