"""The tables that describe a model family. The files in `families` fill them in.

A string is a dotted path from the block, or from the model, to a module or to one of a module's attributes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Sublayer:
    """Computes `x + output(f(inputs(norm(x))))`, where `f` is attention or an activation."""

    norm: str
    inputs: tuple[str, ...]
    output: str
    norm_first: str | bool = True  # otherwise the norm follows the residual sum

    @property
    def layers(self) -> tuple[str, ...]:
        return *self.inputs, self.output

    @property
    def norms(self) -> tuple[str, ...]:
        return (self.norm,)


@dataclass(frozen=True, kw_only=True)
class Attention(Sublayer):
    """`inputs` give queries, keys and values, or one layer gives all three side by side."""

    head_size: str  # an attribute of the module that also holds the config
    scale: str | float
    head_norms: tuple[str, ...] = ()  # of each head's queries, and of its keys
    cache_index: str | None = None
    own_mask: str | None = None  # a boolean (1, 1, positions, positions) buffer that hides keys too

    @property
    def module(self) -> str:
        return self.head_size.rpartition(".")[0]

    @property
    def norms(self) -> tuple[str, ...]:
        return self.norm, *self.head_norms


@dataclass(frozen=True, kw_only=True)
class FeedForward(Sublayer):
    """`inputs` is one layer, or a gate, which is activated, and the layer that it multiplies."""

    activation: str


@dataclass(frozen=True)
class Block:
    sublayers: tuple[Sublayer, ...]
    returns_weights: bool = False  # whether it returns a pair: its output and attention's weights

    @property
    def attention(self) -> Attention:
        return next(each for each in self.sublayers if isinstance(each, Attention))


@dataclass(frozen=True, kw_only=True)
class Model:
    """A base model: embeddings, a list of blocks, and the modules after them."""

    blocks: str
    finish: tuple[str, ...] = ()  # called in turn on the last block's output; one that is None is skipped
    output: str  # the name of the class that it returns, in transformers.modeling_outputs


@dataclass(frozen=True, kw_only=True)
class Decoder(Model):
    tokens: str  # the embedding table
    rotary: str | None = None
    # (model, embedded tokens, positions, tokens in the cache, the call's arguments) -> hidden states
    add_positions: Callable[[Any, Tensor, Tensor, int, dict[str, Any]], Tensor] | None = None
    # config -> for each block, "full_attention" or "sliding_attention"
    layer_types: Callable[[Any], list[str]] = lambda config: ["full_attention"] * config.num_hidden_layers
    output: str = "BaseModelOutputWithPast"


@dataclass(frozen=True, kw_only=True)
class Encoder(Model):
    """Its `embeddings` module makes the first block's input, and its `pooler`, if any, reads the output."""

    embedded: tuple[str, ...]  # the arguments of the call that go to `embeddings`
    output: str = "BaseModelOutputWithPooling"


@dataclass(frozen=True)
class LanguageModel:
    """A decoder under a head. It passes unknown keyword arguments on to its base model."""


# By the name of each class in the family's `modeling_` file.
Family = dict[str, Block | Model | LanguageModel]
