"""Counts how each call of a block really ran, and warns of a slow way that the user can avoid."""

import contextlib
import warnings
import weakref
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, is_grad_enabled, nn

from torchapprox.ops.runtime.snapshot import Unsupported

NATIVE_PASS, BLOCK_BY_BLOCK, ON_MODULES, NO_PASS = "native_pass", "block_by_block", "on_modules", "no_pass"

# Roughly what a block's modules take beyond native code. A clock would make the warning come and go.
_SECONDS_A_CALL, _SECONDS_A_VALUE = 5e-4, 1e-8
_SECONDS_WORTH_A_WARNING = 1.0

# Kept beside the modules and not in them, so that a copy or a pickle starts from nothing.
_counts: weakref.WeakKeyDictionary[nn.Module, Counter[tuple[str, str]]] = weakref.WeakKeyDictionary()
_seconds_lost: dict[str, float] = {}  # in this process, by remedy
_counting = ContextVar("torchapprox_counting", default=True)


@dataclass
class Calls:
    """How the calls of a model's blocks have run so far. A pass over 30 blocks counts 30."""

    native_pass: int = 0
    block_by_block: int = 0  # natively too, but each called from transformers' own `forward`
    on_modules: int = 0
    reasons: dict[str, int] = field(default_factory=dict)  # why blocks ran on their modules, commonest first
    pass_reasons: dict[str, int] = field(default_factory=dict)  # why calls of a model were not one pass

    @property
    def total(self) -> int:
        return self.native_pass + self.block_by_block + self.on_modules

    @property
    def native_share(self) -> float | None:
        """From 0 to 1, or None before the first call."""
        return 1 - self.on_modules / self.total if self.total else None

    def __str__(self) -> str:
        ways = {
            "in a native pass": self.native_pass,
            "natively one by one": self.block_by_block,
            "on the modules": self.on_modules,
        }
        counts = ", ".join(f"{count:,} {way}" for way, count in ways.items() if count)
        lines = [f"Calls of blocks so far: {counts or 'none'}."]
        lines += [f"  {count:,} on the modules, as {reason}" for reason, count in self.reasons.items()]
        lines += [
            f"  {count:,} of the model's were not one pass, as {reason}"
            for reason, count in self.pass_reasons.items()
        ]
        return "\n".join(lines)


def calls_of(model: nn.Module) -> Calls:
    ways: dict[str, Counter[str]] = {
        way: Counter() for way in (NATIVE_PASS, BLOCK_BY_BLOCK, ON_MODULES, NO_PASS)
    }
    for module in model.modules():
        for (way, reason), calls in list((_counts.get(module) or Counter()).items()):
            ways[way][reason] += calls
    native_pass, block_by_block, on_modules, no_pass = ways.values()
    return Calls(
        native_pass.total(),
        block_by_block.total(),
        on_modules.total(),
        dict(on_modules.most_common()),
        dict(no_pass.most_common()),
    )


def count(module: nn.Module, way: str, reason: str = "", calls: int = 1) -> None:
    if _counting.get():
        if (counts := _counts.get(module)) is None:
            counts = _counts.setdefault(module, Counter())
        counts[way, reason] += calls


def count_refusal(block: nn.Module, refusal: Unsupported, hidden: Any) -> None:
    """Counts a call that runs on the block's modules. Training belongs there, so it gets no warning."""
    count(block, ON_MODULES, str(refusal))
    remedy = refusal.remedy
    if not (remedy and _counting.get()) or (block.training and is_grad_enabled()):
        return
    before = _seconds_lost.get(remedy, 0.0)
    values = hidden.numel() if isinstance(hidden, Tensor) else 0
    _seconds_lost[remedy] = before + _SECONDS_A_CALL + values * _SECONDS_A_VALUE
    if before < _SECONDS_WORTH_A_WARNING <= _seconds_lost[remedy]:
        warnings.warn(
            f"torchapprox is running {type(block).__name__} on its modules, which is slower, as {refusal}. "
            f"For native speed, {remedy}. `torchapprox.report(model).calls` counts such calls.",
            stacklevel=2,
        )


@contextlib.contextmanager
def uncounted() -> Iterator[None]:
    """For our own calls of a model, in trials, calibration and measurements."""
    token = _counting.set(False)
    try:
        yield
    finally:
        _counting.reset(token)
