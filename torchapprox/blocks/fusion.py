"""Switches the exact work around the linear layers on and off."""

from typing import Any

from torch import nn
from transformers import PreTrainedModel

from torchapprox.blocks.families import table_kind, tables
from torchapprox.blocks.guards.stock_code import RELEASED_NAME, SDPA
from torchapprox.blocks.modules import activations, attention, dense
from torchapprox.blocks.native_block import PLAN, NativeBlock, NativeTorchLayer
from torchapprox.blocks.native_model import NativeHead, NativeModel
from torchapprox.blocks.plan.plan import ROUNDS_HEADS
from torchapprox.blocks.run.skipping import SKIPS_PADDING
from torchapprox.blocks.subclasses import fused_class, stock_class
from torchapprox.blocks.trial import VERDICTS, Verdicts
from torchapprox.compat.first_use import install_wrappers
from torchapprox.compat.model_code import ATTENTION_NAME


def fused_version(stock: type) -> Any:
    """The subclass that fusing gives a module of this class, or None."""
    if stock in (nn.TransformerEncoderLayer, nn.TransformerDecoderLayer):
        return fused_class(NativeTorchLayer, stock)
    if kind := table_kind(stock):
        mixin = (
            NativeModel
            if issubclass(kind, tables.Model)
            else NativeHead
            if kind is tables.Head
            else NativeBlock
        )
        return fused_class(mixin, stock)
    if (stock.__module__, stock.__name__) == (
        "transformers.models.gpt_neo.modeling_gpt_neo",
        "GPTNeoSelfAttention",
    ):
        return fused_class(attention.OwnMaskAttention, stock)
    return fused_class(activations.OnePass, stock) if activations.has_one_pass(stock) else None


def fuse(model: nn.Module) -> None:
    """Adds no approximation, runs nothing, and may be repeated. Modules keep their hooks and state."""
    install_wrappers()
    verdicts = Verdicts()
    for module in model.modules():
        kind = stock_class(type(module))
        if subclass := fused_version(kind):
            module.__class__ = subclass
        elif kind in dense.SUBCLASSES and dense.is_in_16_bits(module):
            module.__class__ = dense.SUBCLASSES[kind]
        if isinstance(module, NativeBlock | NativeModel):
            vars(module).setdefault(VERDICTS, verdicts)
        if attention.dispatches(module):
            vars(module)[attention.MARK] = True


def configure(model: nn.Module, config: Any) -> None:
    """Gives a patch's settings to the fused modules in `model`."""
    for module in model.modules():
        if isinstance(module, NativeModel | NativeTorchLayer) and config.skip_padding:
            vars(module)[SKIPS_PADDING] = True
        if isinstance(module, NativeModel | NativeBlock) and config.cache_bits:
            vars(module)[ROUNDS_HEADS] = True


def unfuse(model: nn.Module) -> None:
    """Gives every module in `model` its own class back. The rest of a model that holds it stays fused."""
    for module in model.modules():
        module.__class__ = stock_class(type(module))
        for name in (PLAN, VERDICTS, SKIPS_PADDING, ROUNDS_HEADS, attention.MARK):
            vars(module).pop(name, None)
        if isinstance(module, PreTrainedModel) and vars(module.config).get(ATTENTION_NAME) == RELEASED_NAME:
            vars(module.config)[ATTENTION_NAME] = SDPA
