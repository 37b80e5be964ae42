"""The mixins for a family's base model, and for a head on it.

A plain call of the base model runs all its blocks as one native pass. Any other call goes to the stock
`forward`, where each block still runs natively if it can.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from transformers import DynamicCache, EncoderDecoderCache

from torchapprox.blocks.families import table_of
from torchapprox.blocks.families.tables import Decoder, Encoder, Head, Read
from torchapprox.blocks.guards import tally
from torchapprox.blocks.guards.arguments import named_arguments
from torchapprox.blocks.guards.hooks import has_hooks, is_override, require_no_watcher
from torchapprox.blocks.guards.stock_code import code_of, method_names
from torchapprox.blocks.native_block import NativeBlock
from torchapprox.blocks.plan.plan import ROUNDS_HEADS, Plan
from torchapprox.blocks.run import callers, paging, passes, skipping
from torchapprox.blocks.run.rounded_cache import round_own_cache
from torchapprox.blocks.subclasses import Fused
from torchapprox.blocks.trial import Noise, gap, require_trial
from torchapprox.compat.model_code import COMPILED_CALL, collected_outputs
from torchapprox.ops.runtime.snapshot import Unsupported

# The plain call has these values, whether they come from an argument or from the config.
_PLAIN_OPTIONS = {
    "output_attentions": False,
    "output_hidden_states": False,
    "output_router_logits": False,
    "is_causal": None,
    "add_cross_attention": False,
    "debug_io": False,
}


class NativeModel(Fused):
    config: Any
    dtype: Any

    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        output, read = None, None
        if not torch.compiler.is_compiling():
            read = callers.read_of(self)
            try:
                if ROUNDS_HEADS in vars(self) and isinstance(table_of(self), Decoder):
                    args, kwargs = (), named_arguments(type(self), args, kwargs)
                    round_own_cache(self, kwargs)
                output = self._pass(args, kwargs, read)
            except Unsupported as refusal:
                tally.count(self, tally.NO_PASS, str(refusal))
        if output is None:
            output, read = self.stock_class.forward(self, *args, **kwargs), None
        if skipping.SKIPS_PADDING in vars(self) and getattr(table_of(self), "masks", True):
            given = named_arguments(type(self), args, kwargs) if len(args) > 1 else kwargs
            return skipping.with_zeros_at_padding(output, given.get("attention_mask"), read)
        return output

    def _pass(self, args: tuple[Any, ...], kwargs: dict[str, Any], read: Read | None) -> Any:
        require_no_watcher()
        if collected_outputs():
            raise Unsupported("a model around it is collecting outputs")
        given = named_arguments(type(self), args, kwargs)
        if "past_key_values" in given and "cache" not in given:
            given["cache"] = given.pop("past_key_values")
        paging.gather_step(given)
        if callers.aligning.get():
            given["output_attentions"] = False
        for name, plain in _PLAIN_OPTIONS.items():
            if given.pop(name, getattr(self.config, name, plain)) is not plain:
                raise Unsupported(f"{name} is set")
        as_dict = given.pop("return_dict", getattr(self.config, "return_dict", True))
        plans = self._current_plans()
        output = self._run(plans, given, read)
        tally.count(self, tally.NATIVE_PASS, calls=len(plans))
        return output if as_dict else output.to_tuple()

    def _current_plans(self) -> list[Plan]:
        generation = callers.generation.get()
        if generation is None or generation.plans is None:
            return self.checked_plans()
        if self not in generation.plans:
            generation.plans[self] = self.checked_plans()
        return generation.plans[self]

    def checked_plans(self) -> list[Plan]:
        """Each block's plan. Raises `Unsupported` if the stock `forward` must run."""
        if self.training:
            raise Unsupported("it is in training mode")
        table = table_of(self)
        if isinstance(table, Encoder) and vars(self.config).get("is_decoder"):
            raise Unsupported("only an encoder of its family has a native pass")
        *containers, blocks = _path(self, table.blocks)
        for module in (self, *containers):
            _check_container(module, self)
        if type(blocks) is not nn.ModuleList or not len(blocks):
            raise Unsupported("its blocks are not in a plain list")
        # A pass that gives up after it has called the embeddings would otherwise run their hooks twice.
        if any(map(has_hooks, _descendants(self, blocks))):
            raise Unsupported("a module outside its blocks has a hook")
        plans, checked_code = [], set[Any]()
        count = self.config.num_hidden_layers if table.stops_at_config else None
        for block in list(blocks._modules.values())[:count]:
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
        if any(bool(plan.cross_attention) != getattr(table, "reads_encoder", False) for plan in plans):
            raise Unsupported("its blocks differ from its family's in their cross-attention")
        if not plans or (table.layer_types and len(table.layer_types(self)) < len(plans)):
            raise Unsupported("its config does not describe plain blocks")
        require_trial(self, table, lambda: self._difference(plans))
        return plans

    def _run(self, plans: list[Plan], given: dict[str, Any], read: Read | None = None) -> Any:
        table = table_of(self)
        body: Any = passes.decode if isinstance(table, Decoder) else passes.encode
        return body(self, table, plans, given, read)

    def _difference(self, plans: list[Plan]) -> str | None:
        """Compares a short call with the stock `forward`, which runs the same native blocks one by one."""
        table = table_of(self)
        if "pixel_values" in getattr(table, "embedded", ()):
            size = self.config.image_size
            shape = self.config.num_channels, *((size, size) if isinstance(size, int) else size)
            given: dict[str, Any] = {"pixel_values": Noise()(1, *shape).to(self.dtype)}
        elif "input_features" in getattr(table, "embedded", ()):
            return None  # it takes only its full length, which is too slow for a trial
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


def _path(module: nn.Module, path: str) -> list[Any]:
    """The modules from a child of `module` down to the one at a dotted path. A missing one is None."""
    modules: list[Any] = [module]
    for name in path.split("."):
        modules.append(getattr(modules[-1], "_modules", {}).get(name))
    return modules[1:]


def _is_stock(module: Any, file: str) -> bool:
    """Whether a module does only what its class in this file, or in torch, says."""
    if module is None or has_hooks(module) or "forward" in vars(module):
        return False
    kind = type(module)
    return (kind.__module__ == file or kind is nn.Linear) and not code_of(kind).replaced()


def is_unwatched(model: Any) -> bool:
    """Whether this is a fused base model whose output only its caller sees."""
    if not isinstance(model, NativeModel):
        return False
    file, pooler = model.stock_class.__module__, model._modules.get("pooler")
    return _is_stock(model, file) and (pooler is None or _is_stock(pooler, file))


class NativeHead(Fused):
    """Tells its base model how little it reads. That one then skips padding, and most of its last block."""

    def fused_forward(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        reader = None if torch.compiler.is_compiling() else self._reader(table_of(self), args, kwargs)
        if reader is None:
            return self.stock_class.forward(self, *args, **kwargs)
        with callers.saying(callers.reader, reader):
            return self.stock_class.forward(self, *args, **kwargs)

    def _reader(self, table: Head, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Read] | None:
        try:
            read = table.reads(self, named_arguments(type(self), args, kwargs))
        except Unsupported:
            return None
        *between, base = _path(self, table.base)
        if read is None or not is_unwatched(base) or code_of(type(self)).replaced():
            return None
        others = *between, *map(self._modules.get, table.through)
        return (base, read) if all(_is_stock(each, self.stock_class.__module__) for each in others) else None
