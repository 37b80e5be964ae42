"""Causal language models."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchapprox.blocks.family import Attention, Block, Decoder, Family, FeedForward, LanguageModel

_LLAMA_ATTENTION = Attention(
    norm="input_layernorm",
    inputs=("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    output="self_attn.o_proj",
    head_size="self_attn.head_dim",
    scale="self_attn.scaling",
    cache_index="self_attn.layer_idx",
)
_LLAMA_FEED_FORWARD = FeedForward(
    norm="post_attention_layernorm",
    inputs=("mlp.gate_proj", "mlp.up_proj"),
    activation="mlp.act_fn",
    output="mlp.down_proj",
)
_LLAMA = Decoder(tokens="embed_tokens", rotary="rotary_emb", blocks="layers", finish=("norm",))
_WITH_LAYER_TYPES = replace(_LLAMA, layer_types=lambda config: config.layer_types)
_WITH_ONE_WINDOW = replace(
    _LLAMA,
    layer_types=lambda config: (
        ["full_attention" if config.sliding_window is None else "sliding_attention"]
        * config.num_hidden_layers
    ),
)


def _like_llama(name: str, model: Decoder, attention: Attention = _LLAMA_ATTENTION) -> Family:
    return {
        f"{name}DecoderLayer": Block((attention, _LLAMA_FEED_FORWARD)),
        f"{name}Model": model,
        f"{name}ForCausalLM": LanguageModel(),
    }


def _add_gpt2_positions(model: Any, embedded: Tensor, positions: Tensor, past: int, given: Any) -> Tensor:
    return model.drop(embedded + model.wpe(positions))


_GPT2_FEED_FORWARD = FeedForward(norm="ln_2", inputs=("mlp.c_fc",), activation="mlp.act", output="mlp.c_proj")
_GPT2_MODEL = Decoder(tokens="wte", add_positions=_add_gpt2_positions, blocks="h", finish=("ln_f",))
_GPT2_ATTENTION = Attention(
    norm="ln_1",
    inputs=("attn.c_attn",),
    output="attn.c_proj",
    head_size="attn.head_dim",
    scale="attn.scaling",
    cache_index="attn.layer_idx",
)
_GPT_NEO_ATTENTION = Attention(
    norm="ln_1",
    inputs=("attn.attention.q_proj", "attn.attention.k_proj", "attn.attention.v_proj"),
    output="attn.attention.out_proj",
    head_size="attn.attention.head_dim",
    scale=1.0,
    cache_index="attn.attention.layer_id",
    own_mask="attn.attention.bias",
)


def _add_opt_positions(model: Any, embedded: Tensor, positions: Tensor, past: int, given: Any) -> Tensor:
    """Unless the caller gives positions, OPT counts them from the mask, and so skips padding."""
    mask = given.get("attention_mask")
    if mask is None:
        mask = torch.ones(len(embedded), past + embedded.shape[1], device="cpu")
    learned = model.embed_positions(mask, past, position_ids=given.get("position_ids"))
    return (embedded if model.project_in is None else model.project_in(embedded)) + learned


_OPT_ATTENTION = replace(
    _LLAMA_ATTENTION,
    norm="self_attn_layer_norm",
    output="self_attn.out_proj",
    norm_first="do_layer_norm_before",
)
_OPT_FEED_FORWARD = FeedForward(
    norm="final_layer_norm",
    inputs=("fc1",),
    activation="activation_fn",
    output="fc2",
    norm_first="do_layer_norm_before",
)

FAMILIES: dict[str, Family] = {
    "llama": _like_llama("Llama", _LLAMA),
    "mistral": _like_llama("Mistral", _WITH_ONE_WINDOW),
    "qwen2": _like_llama("Qwen2", _WITH_LAYER_TYPES),
    "qwen3": _like_llama(
        "Qwen3",
        _WITH_LAYER_TYPES,
        replace(_LLAMA_ATTENTION, head_norms=("self_attn.q_norm", "self_attn.k_norm")),
    ),
    "gpt2": {
        "GPT2Block": Block((_GPT2_ATTENTION, _GPT2_FEED_FORWARD)),
        "GPT2Model": replace(_GPT2_MODEL, output="BaseModelOutputWithPastAndCrossAttentions"),
        "GPT2LMHeadModel": LanguageModel(),
    },
    "gpt_neo": {
        "GPTNeoBlock": Block((_GPT_NEO_ATTENTION, _GPT2_FEED_FORWARD), returns_weights=True),
        "GPTNeoModel": _GPT2_MODEL,
    },
    "opt": {
        "OPTDecoderLayer": Block((_OPT_ATTENTION, _OPT_FEED_FORWARD)),
        "OPTDecoder": Decoder(
            tokens="embed_tokens",
            add_positions=_add_opt_positions,
            blocks="layers",
            finish=("final_layer_norm", "project_out"),
        ),
    },
}
