"""The mixins for a family's base model, and for its language model.

A plain call of the base model runs all its blocks as one native pass. Any other call goes to the stock
`forward`, where each block still runs natively if it can.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from transformers import DynamicCache, EncoderDecoderCache

from torchapprox.blocks import generating, paging, passes
from torchapprox.blocks.families import table_of
from torchapprox.blocks.family import Decoder
from torchapprox.blocks.hooks import has_hooks, is_override, may_run_natively
from torchapprox.blocks.native_block import NativeBlock
from torchapprox.blocks.plan import Plan
from torchapprox.blocks.running import named_arguments
from torchapprox.blocks.stock_code import code_of, method_names
from torchapprox.blocks.subclasses import Fused
from torchapprox.blocks.trial import Noise, gap, require_trial
from torchapprox.compat.model_code import COMPILED_CALL, collected_outputs
from torchapprox.ops.runtime.snapshot import Unsupported

_LAST_TOKENS = "torchapprox_last_tokens"  # a keyword argument, from a language model to its base model
# The plain call has these values, whether they come from an argument or from the config.
_PLAIN_OPTIONS = {
    "output_attentions": False,
    "output_hidden_states": False,
    "return_dict": True,
    "is_causal": None,
    "add_cross_attention": False,
}


class NativeModel(Fused):
    config: Any
    dtype: Any

    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        last_tokens = kwargs.pop(_LAST_TOKENS, 0)
        if may_run_natively() and not collected_outputs():
            try:
                given = self._plain_arguments(args, kwargs)
                return self._run(self._current_plans(), given, last_tokens)
            except Unsupported:
                pass
        return self.stock_class.forward(self, *args, **kwargs)

    def _current_plans(self) -> list[Plan]:
        checked = generating.checked.get()
        if checked is None:
            return self.checked_plans()
        if self not in checked:
            checked[self] = self.checked_plans()
        return checked[self]

    def checked_plans(self) -> list[Plan]:
        """Each block's plan. Raises `Unsupported` if the stock `forward` must run."""
        if self.training:
            raise Unsupported("it is in training mode")
        *containers, blocks = self._path_to_blocks()
        for module in (self, *containers):
            _check_container(module, self)
        if type(blocks) is not nn.ModuleList or not len(blocks):
            raise Unsupported("its blocks are not in a plain list")
        # A pass that gives up after it has called the embeddings would otherwise run their hooks twice.
        if any(map(has_hooks, _descendants(self, blocks))):
            raise Unsupported("a module outside its blocks has a hook")
        plans, checked_code = [], set[Any]()
        for block in blocks._modules.values():
            own = vars(block)
            if not (isinstance(block, NativeBlock) and type(block).__module__ == self.stock_class.__module__):
                raise Unsupported("a block is not one of its family's native ones")
            if (
                has_hooks(block)
                or own.get(COMPILED_CALL)
                or is_override(block, "forward", own.get("forward"))
            ):
                raise Unsupported("a block has a hook or a forward of its own")
            plans.append(block.checked_plan(checked_code))
        table = table_of(self.stock_class)
        if any(bool(plan.cross_attention) != getattr(table, "reads_encoder", False) for plan in plans):
            raise Unsupported("only its decoder has a native pass")
        if table.layer_types and len(table.layer_types(self)) != len(plans):
            raise Unsupported("its config does not describe plain blocks")
        require_trial(self, table, lambda: self._difference(plans))
        return plans

    def _path_to_blocks(self) -> list[Any]:
        """The modules from the model's child down to the list of blocks."""
        modules: list[Any] = [self]
        for name in table_of(self.stock_class).blocks.split("."):
            modules.append(getattr(modules[-1], "_modules", {}).get(name))
        return modules[1:]

    def _plain_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        given = named_arguments(type(self), args, kwargs)
        paging.gather_step(given)
        for name, plain in _PLAIN_OPTIONS.items():
            if given.pop(name, getattr(self.config, name, plain)) is not plain:
                raise Unsupported(f"{name} is set")
        return given

    def _run(self, plans: list[Plan], given: dict[str, Any], last_tokens: int = 0) -> Any:
        table = table_of(self.stock_class)
        if isinstance(table, Decoder):
            return passes.decode(self, table, plans, given, last_tokens)
        return passes.encode(self, table, plans, given)

    def _difference(self, plans: list[Plan]) -> str | None:
        """Compares a short call with the stock `forward`, which runs the same native blocks one by one."""
        table = table_of(self.stock_class)
        if "pixel_values" in getattr(table, "embedded", ()):
            size = self.config.image_size
            shape = self.config.num_channels, *((size, size) if isinstance(size, int) else size)
            given: dict[str, Any] = {"pixel_values": Noise()(1, *shape).to(self.dtype)}
        else:
            mask = torch.tensor([[1, 1, 1], [0, 1, 1]])
            given = {"input_ids": torch.arange(6).view(2, 3) % self.config.vocab_size, "attention_mask": mask}
        runs = [given, given]
        if getattr(table, "reads_encoder", False):
            given["encoder_hidden_states"] = Noise()(2, 4, plans[0].width).to(self.dtype)
            runs = [
                given | {"cache": EncoderDecoderCache(DynamicCache(), DynamicCache()), "use_cache": True}
                for _ in runs
            ]
        options = {"output_attentions": False, "output_hidden_states": False, "return_dict": True}
        found, wanted = self._run(plans, runs[0]), self.stock_class.forward(self, **runs[1], **options)
        if (type(found), list(found)) != (type(wanted), list(wanted)):
            return "they return different things"
        tensors = (name for name, value in wanted.items() if isinstance(value, torch.Tensor))
        return next(
            filter(None, (gap(name, found[name].float(), wanted[name].float()) for name in tensors)), None
        )


def _check_container(module: Any, model: NativeModel) -> None:
    """A native pass does the work of this module's `forward` without calling it."""
    kind = type(module)
    if kind.__module__ != model.stock_class.__module__:
        raise Unsupported(f"its blocks are inside a {kind.__name__}")
    if name := code_of(kind).replaced():
        raise Unsupported(f"{name} has been replaced")
    # A `forward` on the model itself has already run by now.
    for name in vars(module).keys() & method_names(kind)[1 if module is model else 0 :]:
        if is_override(module, name, vars(module)[name]):
            raise Unsupported(f"its {kind.__name__} has a {name} of its own")


def _descendants(module: nn.Module, skipped: nn.Module) -> Iterator[nn.Module]:
    for child in module._modules.values():
        if child is not None and child is not skipped:
            yield child
            yield from _descendants(child, skipped)


class NativeLanguageModel(Fused):
    """When few logits are wanted, as in a prefill, the last block skips most work for the other tokens."""

    base_model_prefix: str

    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        kept, base = kwargs.get("logits_to_keep"), self._modules.get(self.base_model_prefix)
        if (
            type(kept) is int
            and kept > 0
            and len(args) <= 1
            and kwargs.get("labels") is None
            and may_run_natively()
        ):
            # Nothing else may see the base model's output, which then lacks the other tokens.
            unwatched = isinstance(base, NativeModel) and not (has_hooks(base) or "forward" in vars(base))
            if (
                unwatched
                and "stock_class" in vars(type(base))
                and not code_of(type(self), type(base)).replaced()
            ):
                kwargs[_LAST_TOKENS] = kept
        return self.stock_class.forward(self, *args, **kwargs)
