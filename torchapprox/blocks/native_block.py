"""The mixin for a family's block. Each call runs natively if it can, and on the block's modules if not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchapprox.blocks.families import block_table
from torchapprox.blocks.hooks import may_run_natively
from torchapprox.blocks.plan import Plan
from torchapprox.blocks.running import named_arguments, run_block
from torchapprox.blocks.snapshot import BlockSnapshot
from torchapprox.blocks.subclasses import Fused
from torchapprox.blocks.trial import try_block
from torchapprox.nn import ApproxLinear
from torchapprox.ops.runtime.snapshot import Unsupported

READING = "_torchapprox_reading"


class _Reading:
    """A block's plan, or the reason why it has none. Either is valid while the snapshot matches the block."""

    def __init__(self, block: "NativeBlock") -> None:
        vars(block)[READING] = None  # the snapshot counts the block's attributes
        table = block_table(block)
        self.snapshot = BlockSnapshot(block, table.left_to_python)
        self.plan: Plan | None = None
        self.reason = ""
        self.was_tried = False
        try:
            if not any(isinstance(module, ApproxLinear) for module in self.snapshot.modules.values()):
                raise Unsupported("none of its layers is replaced")
            self.plan = Plan(block, table, self.snapshot)
        except Unsupported as refusal:
            self.reason = str(refusal)


class NativeBlock(Fused):
    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if may_run_natively():
            try:
                return run_block(self.checked_plan(set()), self, named_arguments(type(self), args, kwargs))
            except Unsupported:
                pass
        return self.stock_class.forward(self, *args, **kwargs)

    def checked_plan(self, checked_code: set[Any]) -> Plan:
        """The plan for the block as it is now. Raises `Unsupported` if its modules must run.

        The blocks of one call share `checked_code`, so that each class is checked once.
        """
        reading = vars(self).get(READING)
        if reading is None or not reading.snapshot.matches(self):
            reading = vars(self)[READING] = _Reading(self)
        if (plan := reading.plan) is None:
            raise Unsupported(reading.reason)
        if plan.code not in checked_code:
            if name := plan.code.replaced():
                raise Unsupported(f"{name} has been replaced")
            checked_code.add(plan.code)
        if path := reading.snapshot.hooked():
            raise Unsupported(f"{path} has a hook")
        if not reading.was_tried:
            with torch.autocast("cpu", enabled=False):
                try_block(self, plan)
            reading.was_tried = True
        return plan

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != READING}

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> nn.Module:
        vars(self).pop(READING, None)  # it would keep the old tensors alive
        return super()._apply(fn, recurse)
