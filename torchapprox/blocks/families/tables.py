"""The tables that describe a model family. The files beside this one fill them in.

A string is a dotted path from the block, or from the model, to a module or to one of a module's attributes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Branch:
    """A sublayer: `x + branch_scale * branch_norm(f(norm(x)))`."""

    norm: str | None
    norm_first: str | bool = True  # otherwise `norm` follows the residual sum
    branch_norm: str | None = None
    branch_scale: str | float = 1.0
    unset: tuple[str, ...] = ()  # settings that native code does not apply, which must be None

    @property
    def norms(self) -> tuple[str, ...]:
        return tuple(path for path in (self.norm, self.branch_norm) if path)


@dataclass(frozen=True, kw_only=True)
class Layers(Branch):
    """`f` is `output(g(inputs(x)))`, where `g` is attention or an activation."""

    inputs: tuple[str, ...]
    output: str

    @property
    def layers(self) -> tuple[str, ...]:
        return *self.inputs, self.output


@dataclass(frozen=True, kw_only=True)
class SelfAttention(Layers):
    """`inputs` give queries, keys and values, or one layer gives all three side by side."""

    head_size: str  # an attribute of the module that also holds the config
    scale: str | float | None = None  # by default, 1 / √head_size
    soft_cap: str | None = None
    interleaved: bool = False  # whether one layer gives each head's query, key and value together
    rotates: str | bool = False
    rotates_part: bool = False  # whether the rotary angles may cover only a head's first channels
    head_norms: tuple[str, ...] = ()  # of the queries, and of the keys
    norms_span_heads: bool = False  # otherwise each head is normalised by itself
    cache_index: str | None = None
    own_mask: str | None = None  # a boolean (1, 1, positions, positions) buffer that hides keys too
    is_eager: bool = False  # for attention that is written out, and has no config to choose another
    is_torch: bool = False  # whether it is `nn.MultiheadAttention`, which holds its input layers' bias itself
    # (the attention module, queries, keys, tokens in the cache) -> the position bias, if the call has none
    own_bias: Callable[[Any, int, int, int], Tensor] | None = None
    always_biased: bool = False  # whether it adds zeros where it has no bias, so that its mask is additive

    @property
    def module(self) -> str:
        return self.head_size.rpartition(".")[0]

    @property
    def norms(self) -> tuple[str, ...]:
        return *super().norms, *self.head_norms


@dataclass(frozen=True, kw_only=True)
class CrossAttention(SelfAttention):
    """Its keys and values come from the encoder's states. A call without those skips it."""


@dataclass(frozen=True, kw_only=True)
class FeedForward(Layers):
    """`inputs` give what is activated and, if there is a gate, then what that multiplies."""

    activation: str  # a module, one of the block's own functions, or else a name in `ACTIVATIONS`
    parallel: str | bool = False  # whether it reads the block's input, and not attention's result


@dataclass(frozen=True, kw_only=True)
class Experts(Branch):
    """`f` is a weighted sum of the few gated feed-forward networks that a router chooses for each token."""

    router: str  # has a `weight` and a `top_k`
    renormalises: str | bool  # whether the chosen experts' weights sum to one
    experts: str
    stacks: tuple[str, str] = ("gate_up_proj", "down_proj")  # its lists of layers, one for each expert
    shared: FeedForward | None = None  # one more, for every token, weighted by the sigmoid of `shared_gate`
    shared_gate: str = ""

    def paths(self, count: int) -> list[tuple[str, ...]]:
        """The layers of each of so many routed experts, and then of the shared one."""
        routed = [tuple(f"{self.experts}.{name}.{index}" for name in self.stacks) for index in range(count)]
        return [*routed, self.shared.layers] if self.shared else routed


@dataclass(frozen=True, kw_only=True)
class Mixer:
    """The first half of a hybrid block, `x + module(norm(x))`, which has no native form and runs as it is."""

    norm: str
    module: str
    skipped: tuple[str, ...] = ()  # the block's arguments that the module does not get
    returns_weights: bool = False


@dataclass(frozen=True)
class Block:
    sublayers: tuple[Branch, ...]
    mixer: Mixer | None = None
    rms_kind: str = "rms"  # what the family's own norm class computes, from `NORMS`
    returns: tuple[str, ...] | None = (
        None  # if it returns a tuple, the arguments that follow its output there
    )
    called: tuple[str, ...] = ()  # modules that Python still calls, beside the mixer's
    dropouts: tuple[str, ...] = ()  # modules of the family's own that do nothing in evaluation mode
    clamps: bool = False  # whether it keeps float16 values finite
    one_dtype: tuple[str, ...] = ()  # modules whose weights must have one dtype, or it changes its output's

    @property
    def is_torch(self) -> bool:
        """Whether it is one of torch's layers, which take other arguments than transformers' blocks."""
        return isinstance(first := self.sublayers[0], SelfAttention) and first.is_torch

    @property
    def left_to_python(self) -> tuple[str, ...]:
        return *self.called, *((self.mixer.norm, self.mixer.module) if self.mixer else ())


@dataclass(frozen=True, kw_only=True)
class Model:
    """A base model: embeddings, a list of blocks, and the modules after them."""

    blocks: str
    rotary: str | None = None
    # model -> for each block, "full_attention" or "sliding_attention". By default all are full.
    layer_types: Callable[[Any], list[str]] | None = None
    stops_at_config: bool = False  # whether it runs only the first `config.num_hidden_layers` blocks
    rotary_by_type: bool = False
    takes_masks_by_type: bool = False  # whether `attention_mask` may be a dict of finished masks
    finish: tuple[str, ...] = ()  # called in turn on the last block's output; one that is None is skipped
    output: str  # the name of the class that it returns, in transformers.modeling_outputs


@dataclass(frozen=True, kw_only=True)
class Decoder(Model):
    tokens: str  # the embedding table
    # (model, embedded tokens, positions, tokens in the cache, the call's arguments) -> hidden states
    start: Callable[[Any, Tensor, Tensor, int, dict[str, Any]], Tensor] | None = None
    reads_encoder: bool = False
    output: str = "BaseModelOutputWithPast"


@dataclass(frozen=True, kw_only=True)
class Encoder(Model):
    """Its `embeddings` module makes the first block's input, and its `pooler`, if any, reads the output."""

    embedded: tuple[str, ...]  # the arguments of the call that go to `embeddings`
    start: Callable[..., Tensor] | None = None  # takes the model and those, in the place of `embeddings`
    masks: bool = True  # whether it reads `attention_mask`
    bias: Callable[[Any, Tensor], Tensor] | None = None  # (model, hidden states) -> the position bias
    output: str = "BaseModelOutputWithPooling"


class Read(NamedTuple):
    """What is read of a base model's output: its first or last few tokens, or else the unmasked ones."""

    first: int = 0
    last: int = 0
    cache: bool = True  # whether the cache may be read too


@dataclass(frozen=True)
class Head:
    """A model around a base model, which reads only part of that one's output."""

    base: str
    reads: Callable[[Any, dict[str, Any]], Read | None]  # from the call's arguments; None for everything
    through: tuple[str, ...] = ()  # its modules that are given the whole output


# By the name of each class in the family's `modeling_` file. Where modules of one class differ, `ByModule`
# gives each its table.
Family = dict[str, "Block | Model | Head | ByModule"]


@dataclass(frozen=True)
class ByModule:
    kind: type  # of the tables
    choose: Callable[[Any], Any]
