"""The mixin for a family's block. Each call runs natively if it can, and on the block's modules if not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torchapprox.blocks.guards import tally
from torchapprox.blocks.guards.arguments import named_arguments
from torchapprox.blocks.guards.hooks import require_no_watcher
from torchapprox.blocks.plan.plan import Plan
from torchapprox.blocks.run.single import run_block
from torchapprox.blocks.run.skipping import SKIPS_PADDING
from torchapprox.blocks.run.torch_layers import with_zeros_at_padding
from torchapprox.blocks.subclasses import Fused
from torchapprox.blocks.trial import try_block
from torchapprox.nn import ApproxLinear
from torchapprox.ops.runtime.snapshot import Unsupported

PLAN = "_torchapprox_plan"


class NativeBlock(Fused):
    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not torch.compiler.is_compiling():
            try:
                require_no_watcher()
                output = run_block(self.checked_plan(set()), self, named_arguments(type(self), args, kwargs))
            except Unsupported as refusal:
                tally.count_refusal(self, refusal, args[0] if args else kwargs.get("hidden_states"))
            else:
                tally.count(self, tally.BLOCK_BY_BLOCK)
                return output
        return self.stock_class.forward(self, *args, **kwargs)

    def checked_plan(self, checked_code: set[Any]) -> Plan:
        """The plan for the block as it is now. Raises `Unsupported` if its modules must run.

        The blocks of one call share `checked_code`, so that each class is checked once.
        """
        plan = vars(self).get(PLAN)
        if plan is None or not plan.snapshot.matches(self):
            vars(self)[PLAN] = None  # the snapshot counts the block's attributes
            plan = vars(self)[PLAN] = Plan(self)
        if not plan.was_tried:
            if not any(isinstance(module, ApproxLinear) for module in plan.snapshot.modules.values()):
                raise Unsupported("none of its layers is replaced")
            plan.require()
        if plan.code not in checked_code:
            if name := plan.code.replaced():
                raise Unsupported(f"{name} has been replaced")
            checked_code.add(plan.code)
        if path := plan.snapshot.hooked():
            raise Unsupported(f"{path} has a hook", "remove the hook, or put it on the whole block")
        if not plan.was_tried:
            with torch.autocast("cpu", enabled=False):
                try_block(self, plan)
            plan.was_tried = True
        return plan

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != PLAN}

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> nn.Module:
        """Drops a plan that would keep old tensors alive. Some libraries call `to` before every batch."""
        super()._apply(fn, recurse)
        if (plan := vars(self).get(PLAN)) and not plan.snapshot.matches(self):
            del vars(self)[PLAN]
        return self


class NativeTorchLayer(NativeBlock):
    """torch's layers have no model around them that we know, so each applies `skip_padding` itself."""

    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        output = super().fused_forward(args, kwargs)
        if SKIPS_PADDING not in vars(self):
            return output
        return with_zeros_at_padding(self, output, named_arguments(type(self), args, kwargs))
