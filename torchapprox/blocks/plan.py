"""A block as native code sees it."""

from typing import Any

from torch import nn

from torchapprox.blocks import attention, caches, family
from torchapprox.blocks.describing import describe
from torchapprox.blocks.snapshot import BlockSnapshot
from torchapprox.blocks.stock_code import PAGED_EAGER, SDPA, code_of
from torchapprox.compat.model_code import ATTENTION_NAME
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.sublayer import Sublayer


class AttentionPlan:
    """One attention sublayer, with the settings that Python needs for each call."""

    def __init__(
        self, block: nn.Module, table: family.Attention, sublayer: Sublayer, snapshot: BlockSnapshot
    ) -> None:
        self.table, self.sublayer, self.module = table, sublayer, snapshot.module(table.module)
        self.cache_index = snapshot.setting(block, table.cache_index)
        self.is_causal = bool(snapshot.setting(block, f"{table.module}.is_causal"))
        name = (
            "eager" if table.is_eager else snapshot.setting(block, f"{table.module}.config.{ATTENTION_NAME}")
        )
        if name not in ("eager", PAGED_EAGER, SDPA, attention.RELEASED_NAME):
            raise Unsupported(f"it uses {name!r} attention")
        # Eager attention adds its mask to the scores, and is never causal without one.
        self.is_eager = name in ("eager", PAGED_EAGER)
        self.functions = {"eager": (), PAGED_EAGER: (PAGED_EAGER,)}.get(name, (SDPA,))  # from the registry
        if sublayer.soft_cap and not self.is_eager:
            raise Unsupported(f"{name!r} attention has no soft cap")
        self.own_mask = None
        if table.own_mask:
            owner, _, buffer = table.own_mask.rpartition(".")
            self.own_mask = snapshot.get(snapshot.module(owner)._buffers, buffer)
            if self.own_mask is None:
                raise Unsupported(f"it has no buffer {table.own_mask}")
        if isinstance(table, family.CrossAttention):
            if self.is_causal:
                raise Unsupported("its cross-attention is causal")
            self.sublayer, self.keys_and_values = sublayer.split_for_cross_attention()


class Plan:
    """What a block needs to run natively. It is valid for as long as the snapshot matches the block."""

    def __init__(self, block: nn.Module, table: family.Block, snapshot: BlockSnapshot) -> None:
        """Raises `Unsupported`."""
        self.table, self.snapshot = table, snapshot
        self.sublayers = describe(block, table, snapshot)
        self.width = self.sublayers[0].width
        self.attention: AttentionPlan | None = None
        self.cross_attention: AttentionPlan | None = None
        code: list[Any] = [type(block), *map(type, snapshot.modules.values())]
        for each, sublayer in zip(table.sublayers, self.sublayers, strict=True):
            if isinstance(each, family.FeedForward):
                self.feed_forward, self.is_parallel = sublayer, bool(snapshot.setting(block, each.parallel))
            elif isinstance(each, family.Attention):
                plan = AttentionPlan(block, each, sublayer, snapshot)
                setattr(
                    self, "cross_attention" if isinstance(each, family.CrossAttention) else "attention", plan
                )
                code += () if plan.cache_index is None else caches.METHODS
                code += plan.functions
        self.code = code_of(*(part for part in dict.fromkeys(code) if part is not nn.ModuleList))
