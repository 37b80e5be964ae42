"""Causal language models."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchapprox.blocks.families import heads
from torchapprox.blocks.families.tables import Block, Decoder, Family, FeedForward, SelfAttention

LLAMA_ATTENTION = SelfAttention(
    norm="input_layernorm",
    inputs=("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    output="self_attn.o_proj",
    head_size="self_attn.head_dim",
    scale="self_attn.scaling",
    rotates=True,
    cache_index="self_attn.layer_idx",
)
LLAMA_FEED_FORWARD = FeedForward(
    norm="post_attention_layernorm",
    inputs=("mlp.gate_proj", "mlp.up_proj"),
    activation="mlp.act_fn",
    output="mlp.down_proj",
)
HEAD_NORMS = "self_attn.q_norm", "self_attn.k_norm"


def _by_config(model: Any) -> list[str]:
    return model.config.layer_types


def _all_alike(kind: str, model: Any) -> list[str]:
    return [kind] * model.config.num_hidden_layers


def _one_window(model: Any) -> list[str]:
    return _all_alike("full_attention" if model.config.sliding_window is None else "sliding_attention", model)


LLAMA = Decoder(
    tokens="embed_tokens",
    rotary="rotary_emb",
    layer_types=partial(_all_alike, "full_attention"),
    blocks="layers",
    stops_at_config=True,
    finish=("norm",),
)
WITH_LAYER_TYPES = replace(LLAMA, layer_types=_by_config, takes_masks_by_type=True)
WITH_ONE_WINDOW = replace(LLAMA, layer_types=_one_window)
GRANITE = replace(LLAMA, start=lambda model, embedded, *_: embedded * model.embedding_multiplier)


def with_heads(name: str, model: Decoder) -> Family:
    return {
        f"{name}Model": model,
        f"{name}ForCausalLM": heads.language_model(),
        f"{name}ForSequenceClassification": heads.last_token_classifier(),
    }


def _like_llama(
    name: str, model: Decoder, attention: Any = (), feed_forward: Any = (), **block: Any
) -> Family:
    """`attention` and `feed_forward` are dicts of what differs from Llama's."""
    sublayers = replace(LLAMA_ATTENTION, **dict(attention)), replace(LLAMA_FEED_FORWARD, **dict(feed_forward))
    return with_heads(name, model) | {f"{name}DecoderLayer": Block(sublayers, **block)}


def _like_gemma(name: str, model: Decoder, **attention: Any) -> Family:
    feed_forward = {"norm": "pre_feedforward_layernorm", "branch_norm": "post_feedforward_layernorm"}
    attention["branch_norm"] = "post_attention_layernorm"
    return _like_llama(name, model, attention, feed_forward, rms_kind="rms_plus_one")


_GEMMA3_TEXT = replace(
    WITH_LAYER_TYPES,
    rotary_by_type=True,
    layer_types=lambda model: [] if model.config.use_bidirectional_attention else _by_config(model),
)
_GEMMA3 = _like_gemma("Gemma3", _GEMMA3_TEXT, head_norms=HEAD_NORMS)
_GEMMA3["Gemma3TextModel"] = _GEMMA3.pop("Gemma3Model")  # the model of that name also reads images
_GEMMA3["Gemma3TextForSequenceClassification"] = _GEMMA3.pop("Gemma3ForSequenceClassification")

_GPT_NEOX_BLOCK = Block(
    (
        SelfAttention(
            norm="input_layernorm",
            inputs=("attention.query_key_value",),
            output="attention.dense",
            head_size="attention.head_size",
            scale="attention.scaling",
            interleaved=True,
            rotates=True,
            rotates_part=True,
            cache_index="attention.layer_idx",
        ),
        FeedForward(
            norm="post_attention_layernorm",
            inputs=("mlp.dense_h_to_4h",),
            activation="mlp.act",
            output="mlp.dense_4h_to_h",
            parallel="use_parallel_residual",
        ),
    )
)


def _start_gpt2(model: Any, embedded: Tensor, positions: Tensor, past: int, given: Any) -> Tensor:
    return model.drop(embedded + model.wpe(positions))


_GPT2_FEED_FORWARD = FeedForward(norm="ln_2", inputs=("mlp.c_fc",), activation="mlp.act", output="mlp.c_proj")
_GPT2_MODEL = Decoder(tokens="wte", start=_start_gpt2, blocks="h", finish=("ln_f",))
_GPT2_ATTENTION = SelfAttention(
    norm="ln_1",
    inputs=("attn.c_attn",),
    output="attn.c_proj",
    head_size="attn.head_dim",
    scale="attn.scaling",
    cache_index="attn.layer_idx",
)
_GPT_NEO_ATTENTION = SelfAttention(
    norm="ln_1",
    inputs=("attn.attention.q_proj", "attn.attention.k_proj", "attn.attention.v_proj"),
    output="attn.attention.out_proj",
    head_size="attn.attention.head_dim",
    scale=1.0,
    cache_index="attn.attention.layer_id",
    own_mask="attn.attention.bias",
)


def _start_opt(model: Any, embedded: Tensor, positions: Tensor, past: int, given: Any) -> Tensor:
    """Unless the caller gives positions, OPT counts them from the mask, and so skips padding."""
    mask = given.get("attention_mask")
    if mask is None:
        mask = torch.ones(len(embedded), past + embedded.shape[1], device="cpu")
    learned = model.embed_positions(mask, past, position_ids=given.get("position_ids"))
    return (embedded if model.project_in is None else model.project_in(embedded)) + learned


_OPT_ATTENTION = replace(
    LLAMA_ATTENTION,
    norm="self_attn_layer_norm",
    output="self_attn.out_proj",
    rotates=False,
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
    "llama": _like_llama("Llama", LLAMA),
    "mistral": _like_llama("Mistral", WITH_ONE_WINDOW),
    "qwen2": _like_llama("Qwen2", WITH_LAYER_TYPES),
    "qwen3": _like_llama("Qwen3", WITH_LAYER_TYPES, {"head_norms": HEAD_NORMS}),
    "smollm3": _like_llama("SmolLM3", WITH_LAYER_TYPES, {"rotates": "self_attn.use_rope"}),
    "gemma2": _like_gemma("Gemma2", WITH_LAYER_TYPES, soft_cap="self_attn.attn_logit_softcapping"),
    "gemma3": _GEMMA3,
    "phi3": _like_llama(
        "Phi3",
        WITH_ONE_WINDOW,
        {"inputs": ("self_attn.qkv_proj",), "rotates_part": True},
        {"inputs": ("mlp.gate_up_proj",), "activation": "mlp.activation_fn"},
    ),
    "olmo2": _like_llama(
        "Olmo2",
        LLAMA,
        {
            "norm": None,
            "branch_norm": "post_attention_layernorm",
            "head_norms": HEAD_NORMS,
            "norms_span_heads": True,
        },
        {"norm": None, "branch_norm": "post_feedforward_layernorm"},
    ),
    "granite": _like_llama(
        "Granite",
        GRANITE,
        {"branch_scale": "residual_multiplier"},
        {"branch_scale": "residual_multiplier"},
    ),
    "gpt_neox": {
        "GPTNeoXLayer": _GPT_NEOX_BLOCK,
        "GPTNeoXModel": Decoder(
            tokens="embed_in",
            start=lambda model, embedded, *_: model.emb_dropout(embedded),
            rotary="rotary_emb",
            blocks="layers",
            finish=("final_layer_norm",),
        ),
        "GPTNeoXForCausalLM": heads.language_model("gpt_neox"),
    },
    "gpt2": {
        "GPT2Block": Block((_GPT2_ATTENTION, _GPT2_FEED_FORWARD)),
        "GPT2Model": replace(_GPT2_MODEL, output="BaseModelOutputWithPastAndCrossAttentions"),
        "GPT2LMHeadModel": heads.language_model("transformer"),
    },
    "gpt_neo": {
        "GPTNeoBlock": Block((_GPT_NEO_ATTENTION, _GPT2_FEED_FORWARD), returns=("attention_weights",)),
        "GPTNeoModel": _GPT2_MODEL,
        "GPTNeoForCausalLM": heads.language_model("transformer"),
    },
    "opt": {
        "OPTDecoderLayer": Block((_OPT_ATTENTION, _OPT_FEED_FORWARD)),
        "OPTDecoder": Decoder(
            tokens="embed_tokens",
            start=_start_opt,
            blocks="layers",
            finish=("final_layer_norm", "project_out"),
        ),
        "OPTForCausalLM": heads.language_model("model.decoder"),
    },
}
