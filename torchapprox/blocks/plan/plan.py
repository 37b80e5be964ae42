"""A block as native code sees it."""

from typing import Any

from torch import nn

from torchapprox.blocks.families import table_of, tables
from torchapprox.blocks.guards.arguments import names_read_by
from torchapprox.blocks.guards.stock_code import CACHE_METHODS, PAGED_EAGER, RELEASED_NAME, SDPA, code_of
from torchapprox.blocks.plan.describing import describe
from torchapprox.blocks.plan.snapshot import CONTAINERS, BlockSnapshot
from torchapprox.compat.model_code import ATTENTION_NAME, EXPERT_GATE
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.sublayer import Sublayer

ROUNDS_HEADS = "_torchapprox_cache_bits"  # on each block and base model whose attention has 8 bits


class AttentionPlan:
    """One attention sublayer, with the settings that Python needs for each call."""

    def __init__(
        self, block: nn.Module, table: tables.SelfAttention, sublayer: Sublayer, snapshot: BlockSnapshot
    ) -> None:
        self.table, self.sublayer, self.module = table, sublayer, snapshot.module(table.module)
        self.heads = sublayer.key_heads, sublayer.head_size  # of its keys and values
        self.cache_index = snapshot.setting(block, table.cache_index)
        self.is_causal = bool(snapshot.setting(block, f"{table.module}.is_causal"))
        name = (
            "eager" if table.is_eager else snapshot.setting(block, f"{table.module}.config.{ATTENTION_NAME}")
        )
        if name not in ("eager", PAGED_EAGER, SDPA, RELEASED_NAME):
            raise Unsupported(f"it uses {name!r} attention", 'load it with attn_implementation="sdpa"')
        # Eager attention adds its mask to the scores, and is never causal without one.
        self.is_eager = name in ("eager", PAGED_EAGER)
        # Whether a query that sees no key gets the mean of all values, and not zeros.
        self.hides_softly = self.is_eager or table.always_biased
        self.functions = {"eager": (), PAGED_EAGER: (PAGED_EAGER,)}.get(name, (SDPA,))  # from the registry
        if sublayer.soft_cap and not self.is_eager:
            raise Unsupported(f"{name!r} attention has no soft cap")
        self.own_mask = None
        if table.own_mask:
            owner, _, buffer = table.own_mask.rpartition(".")
            self.own_mask = snapshot.get(snapshot.module(owner)._buffers, buffer)
            if self.own_mask is None:
                raise Unsupported(f"it has no buffer {table.own_mask}")
        if isinstance(table, tables.CrossAttention):
            if self.is_causal:
                raise Unsupported("its cross-attention is causal")
            self.sublayer, self.keys_and_values = sublayer.split_for_cross_attention()


class Plan:
    """What a block needs to run natively, or else why it cannot. Either holds while the snapshot matches."""

    def __init__(self, block: nn.Module, table: tables.Block | None = None) -> None:
        self.table = table or table_of(block)
        self.snapshot = BlockSnapshot(block, self.table.left_to_python)
        self.attention: AttentionPlan | None = None
        self.cross_attention: AttentionPlan | None = None
        self.was_tried = False
        self._refusal: tuple[str, str | None] | None = None  # not the error, whose traceback holds the block
        try:
            self._read(block)
        except Unsupported as refusal:
            self._refusal = str(refusal), refusal.remedy

    def require(self) -> "Plan":
        """Raises `Unsupported` if the block has no native form."""
        if self._refusal:
            raise Unsupported(*self._refusal)
        return self

    def _read(self, block: nn.Module) -> None:
        snapshot = self.snapshot
        self.sublayers = describe(block, self.table, snapshot)
        self.width, self.rounds = self.sublayers[0].width, bool(snapshot.setting(block, ROUNDS_HEADS))
        kinds = dict.fromkeys([type(block), *map(type, snapshot.modules.values())])
        code: list[Any] = [kind for kind in kinds if not issubclass(kind, CONTAINERS)]
        own = (kind for kind in kinds if kind.__module__ == type(block).__module__)
        self.read_arguments = names_read_by(own)
        for each, sublayer in zip(self.table.sublayers, self.sublayers, strict=True):
            if isinstance(each, tables.Experts):
                code.append((type(snapshot.module(each.experts)), EXPERT_GATE))
            if not isinstance(each, tables.SelfAttention):
                self.feed_forward = sublayer
                self.is_parallel = bool(snapshot.setting(block, getattr(each, "parallel", False)))
                continue
            plan = AttentionPlan(block, each, sublayer, snapshot)
            if isinstance(each, tables.CrossAttention):
                self.cross_attention = plan
            else:
                self.attention = plan
            code += () if plan.cache_index is None else CACHE_METHODS
            code += plan.functions
        self.code = code_of(*dict.fromkeys(code))
