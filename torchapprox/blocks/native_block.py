"""The class that a block takes on. Each call runs natively if it can, and through the modules if not."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import nn

from torchapprox.blocks.family import Family
from torchapprox.blocks.parts import Parts
from torchapprox.blocks.plan import Plan
from torchapprox.blocks.proof import prove
from torchapprox.blocks.watching import hooks_everywhere
from torchapprox.nn import ApproxLinear
from torchapprox.ops.runtime import native
from torchapprox.ops.runtime.snapshot import Unsupported

STATE = "_torchapprox_reading"


class _Reading:
    """A plan, or the reason that there is none. Either is good for as long as the parts hold."""

    def __init__(self, block: "NativeBlock") -> None:
        self.parts, self.family = Parts(block), block.family
        self.plan: Plan | None = None
        self.reason = ""
        try:
            if not any(isinstance(module, ApproxLinear) for module in self.parts.modules.values()):
                raise Unsupported("none of its layers is replaced")
            plan = Plan(block, self.family, self.parts)
            prove(block, self.family, self.parts, plan)
            self.plan = plan
        except Unsupported as refusal:
            self.reason = str(refusal)


class NativeBlock(nn.Module):
    """Goes ahead of a family's block class, as in `class Native(NativeBlock, Stock, family=...)`."""

    family: ClassVar[Family]

    def __init_subclass__(cls, family: Family | None = None, **kwargs: Any) -> None:
        if family is not None:
            stock: Any = cls.__bases__[-1]
            cls.family, cls.forward = family, _forward_for(stock)  # type: ignore[method-assign]
            # accelerate and FSDP find blocks by this name. Pickle reads `__qualname__`.
            cls.__name__ = stock.__name__
        super().__init_subclass__(**kwargs)
        if family is not None:
            cls.native_forward = cls.forward  # type: ignore[attr-defined]  # as transformers has wrapped it

    def _reading(self) -> _Reading:
        reading = vars(self).get(STATE)
        if reading is None or reading.family is not self.family or not reading.parts.hold(self):
            reading = vars(self)[STATE] = _Reading(self)
        return reading

    def current_plan(self) -> Plan | None:
        """None if a part needs the modules."""
        reading = self._reading()
        return None if reading.parts.hooked() else reading.plan

    def reason_for_modules(self) -> str | None:
        """Why a plain call, with no gradient, would not run natively now."""
        if native.kernel_name() == native.REFERENCE:
            return "there is no native kernel"
        if hooks_everywhere():
            return "every module has a hook"
        with torch.autocast("cpu", enabled=False):
            reading = self._reading()
        hooked = reading.parts.hooked()
        return reading.reason or (hooked and f"{hooked} has a hook")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != STATE}

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> Any:
        vars(self).pop(STATE, None)  # it holds on to the old tensors
        return super()._apply(fn, recurse)


def may_run_natively() -> bool:
    """False if something about the process, or this thread, needs the modules of every block."""
    plain = native.unobserved() and not (hooks_everywhere() or torch.is_autocast_enabled("cpu"))
    return plain and native.kernel_name() != native.REFERENCE


def _forward_for(stock: Any) -> Callable[..., Any]:
    @functools.wraps(stock.forward)
    def forward(self: NativeBlock, *args: Any, **kwargs: Any) -> Any:
        plan = self.current_plan() if may_run_natively() else None
        if plan and (out := plan.run(args, kwargs)) is not None:
            return out
        return stock.forward(self, *args, **kwargs)

    return forward
