"""Encoder-decoder models."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import gelu

from torchapprox.blocks.families.tables import (
    Block,
    ByModule,
    CrossAttention,
    Decoder,
    Encoder,
    Family,
    FeedForward,
    Model,
    SelfAttention,
)
from torchapprox.ops.runtime.snapshot import Unsupported


def _bart_attention(kind: type[SelfAttention], name: str, norm_first: bool) -> SelfAttention:
    return kind(
        norm=f"{name}_layer_norm",
        norm_first=norm_first,
        inputs=(f"{name}.q_proj", f"{name}.k_proj", f"{name}.v_proj"),
        output=f"{name}.out_proj",
        head_size=f"{name}.head_dim",
        scale=f"{name}.scaling",
        cache_index=f"{name}.layer_idx",
    )


def _like_bart(name: str, encoder: Encoder, start: Any, norm_first: bool = False) -> Family:
    attention = _bart_attention(SelfAttention, "self_attn", norm_first)
    cross = _bart_attention(CrossAttention, "encoder_attn", norm_first)
    feed_forward = FeedForward(
        norm="final_layer_norm",
        norm_first=norm_first,
        inputs=("fc1",),
        activation="activation_fn",
        output="fc2",
    )
    return {
        f"{name}EncoderLayer": Block((attention, feed_forward), clamps=True),
        f"{name}Encoder": encoder,
        f"{name}DecoderLayer": Block((attention, cross, feed_forward)),
        f"{name}Decoder": replace(_DECODER, start=start, finish=("layer_norm",) if norm_first else ()),
    }


_DECODER = Decoder(
    tokens="embed_tokens",
    blocks="layers",
    reads_encoder=True,
    output="BaseModelOutputWithPastAndCrossAttentions",
)
_ENCODER = Encoder(embedded=("input_ids", "inputs_embeds"), blocks="layers", output="BaseModelOutput")


def _embed_speech(model: Any, input_features: Tensor) -> Tensor:
    count = model.embed_positions.num_embeddings
    if input_features.shape[-1] != count * model.conv1.stride[0] * model.conv2.stride[0]:
        raise Unsupported("its features have another length")
    embedded = gelu(model.conv2(gelu(model.conv1(input_features)))).permute(0, 2, 1)
    return embedded + model.embed_positions(torch.arange(count, device=embedded.device))


def _embed_bart(model: Any, input_ids: Any, inputs_embeds: Any) -> Tensor:
    embedded = model.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds
    return model.layernorm_embedding(embedded + model.embed_positions(embedded[:, :, -1]))


def _embed_marian(model: Any, input_ids: Any, inputs_embeds: Any) -> Tensor:
    embedded = model.embed_tokens(input_ids) * model.embed_scale if inputs_embeds is None else inputs_embeds
    return embedded + model.embed_positions(embedded.shape[:-1])


def _embed_t5(model: Any, input_ids: Any, inputs_embeds: Any) -> Tensor:
    return model.dropout(model.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds)


def _start_whisper(model: Any, embedded: Tensor, positions: Tensor, past: int, given: Any) -> Tensor:
    return embedded + model.embed_positions(embedded, cache_length=past, position_ids=positions)


def _start_bart(model: Any, embedded: Tensor, positions: Tensor, past: int, given: Any) -> Tensor:
    learned = model.embed_positions(given.get("input_ids"), past, position_ids=positions[0])
    return model.layernorm_embedding(embedded + learned)


def _start_marian(model: Any, embedded: Tensor, positions: Tensor, past: int, given: Any) -> Tensor:
    fixed = model.embed_positions(embedded.shape[:2], past, position_ids=positions[0])
    return embedded * model.embed_scale + fixed


def _t5_attention(kind: type[SelfAttention], layer: str, name: str) -> SelfAttention:
    return kind(
        norm=f"{layer}.layer_norm",
        inputs=(f"{layer}.{name}.q", f"{layer}.{name}.k", f"{layer}.{name}.v"),
        output=f"{layer}.{name}.o",
        head_size=f"{layer}.{name}.key_value_proj_dim",
        scale=f"{layer}.{name}.scaling",
        cache_index=f"{layer}.{name}.layer_idx",
        always_biased=True,
    )


def _t5_bias(attention: Any, queries: int, keys: int, past: int) -> Any:
    """Only the first block has a table of biases. It hands its result on to the others."""
    if not attention.has_relative_attention_bias:
        return None
    return attention.compute_bias(queries, keys, past_seen_tokens=past)


def _t5_block(block: Any) -> Block:
    """A decoder's blocks have cross-attention, and T5 1.1 and Flan-T5 have a gate."""
    attention = replace(_t5_attention(SelfAttention, "layer.0", "SelfAttention"), own_bias=_t5_bias)
    cross = [_t5_attention(CrossAttention, "layer.1", "EncDecAttention")] if len(block.layer) > 2 else []
    layer = f"layer.{len(block.layer) - 1}"
    names = ("wi_0", "wi_1") if hasattr(block.layer[-1].DenseReluDense, "wi_0") else ("wi",)
    feed_forward = FeedForward(
        norm=f"{layer}.layer_norm",
        inputs=tuple(f"{layer}.DenseReluDense.{name}" for name in names),
        activation=f"{layer}.DenseReluDense.act",
        output=f"{layer}.DenseReluDense.wo",
    )
    return Block(
        (attention, *cross, feed_forward),
        returns=("position_bias", "encoder_decoder_position_bias"),
        called=("layer.0.SelfAttention.relative_attention_bias",),
        clamps=True,
        one_dtype=(f"{layer}.layer_norm", feed_forward.output),
    )


_T5_STACK: Any = {"blocks": "block", "finish": ("final_layer_norm", "dropout"), "output": _DECODER.output}
_T5_ENCODER = replace(_ENCODER, start=_embed_t5, **_T5_STACK)
_T5_DECODER = replace(_DECODER, start=lambda model, embedded, *_: model.dropout(embedded), **_T5_STACK)
_WHISPER_ENCODER = replace(
    _ENCODER, embedded=("input_features",), start=_embed_speech, masks=False, finish=("layer_norm",)
)

FAMILIES: dict[str, Family] = {
    "whisper": _like_bart("Whisper", _WHISPER_ENCODER, _start_whisper, norm_first=True),
    "bart": _like_bart("Bart", replace(_ENCODER, start=_embed_bart), _start_bart),
    "marian": _like_bart("Marian", replace(_ENCODER, start=_embed_marian), _start_marian),
    "t5": {
        "T5Block": ByModule(Block, _t5_block),
        "T5Stack": ByModule(Model, lambda stack: _T5_DECODER if stack.is_decoder else _T5_ENCODER),
    },
}
