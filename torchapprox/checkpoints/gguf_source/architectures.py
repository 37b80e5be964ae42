"""The transformers config of each GGUF architecture.

What a file does not state is decided as in llama.cpp's `src/models/`, and not by the config's defaults.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import transformers

from torchapprox.checkpoints.gguf_source import parts
from torchapprox.checkpoints.gguf_source.header import Header
from torchapprox.checkpoints.gguf_source.parts import Settings
from torchapprox.checkpoints.gguf_source.rotary import DEFAULT_BASE

_TOKEN_KEYS = {"bos_token_id": "bos", "eos_token_id": "eos", "pad_token_id": "padding"}


def build_config(header: Header) -> Any:
    if header.architecture not in _ARCHITECTURES:
        raise ValueError(f"its architecture is {header.architecture}, not one of {', '.join(_ARCHITECTURES)}")
    model_type, read = _ARCHITECTURES[header.architecture]
    header.ignore("vocab_size", "tensor_data_layout")  # the tensors tell both
    settings: Settings = {
        "model_type": model_type,
        "vocab_size": header.rows("token_embd.weight"),
        "tie_word_embeddings": "output.weight" not in header.tensors,
        "pad_token_id": None,
    } | read(header)
    for name, key in _TOKEN_KEYS.items():
        if (token := header.value(f"tokenizer.ggml.{key}_token_id", -1)) in range(settings["vocab_size"]):
            settings[name] = token
    header.refuse_unread()
    return transformers.AutoConfig.for_model(**settings)


def _llama(header: Header) -> Settings:
    # Without this key, transformers leaves the queries' and keys' channels in llama.cpp's order.
    header.take("attention.head_count_kv")
    return parts.decoder(header) | parts.biases(header)


def _qwen3(header: Header) -> Settings:
    return parts.decoder(header) | {"attention_bias": parts.has_attention_bias(header)}


def _qwen_experts(header: Header, normalizes: bool) -> Settings:
    header.expect("expert_weights_norm", normalizes)
    settings = parts.decoder(header) | parts.experts(header)
    usual_width = settings["intermediate_size"] // settings["num_experts_per_tok"]
    width = header.take("expert_feed_forward_length", usual_width)
    return settings | {"moe_intermediate_size": width, "norm_topk_prob": normalizes}


def _qwen2_moe(header: Header) -> Settings:
    shared = header.take("expert_shared_feed_forward_length", header.take("feed_forward_length"))
    return _qwen_experts(header, normalizes=False) | {"shared_expert_intermediate_size": shared}


def _qwen35(header: Header) -> Settings:
    settings = parts.rotary_stack(header, partial_rotary=True)
    sections = [section for section in header.take_any("rope.dimension_sections") if section]
    settings["rope_parameters"] |= {"mrope_section": sections, "mrope_interleaved": True}
    # The last blocks may be a draft model, which changes no output.
    layers = header.take("block_count") - header.take("nextn_predict_layers", 0)
    header.ignore("full_attention_interval", "attention.recurrent_layers")  # the tensors tell
    is_linear = [f"blk.{layer}.ssm_a" in header.tensors for layer in range(layers)]
    value_heads = header.take("ssm.time_step_rank")
    if header.architecture == "qwen35moe":
        header.ignore("feed_forward_length")
        header.expect("expert_weights_norm", True)
        settings |= parts.experts(header) | {
            "moe_intermediate_size": header.take("expert_feed_forward_length"),
            "shared_expert_intermediate_size": header.take("expert_shared_feed_forward_length"),
        }
    else:
        settings["intermediate_size"] = header.take("feed_forward_length")
    return settings | {
        "num_hidden_layers": layers,
        "layer_types": ["linear_attention" if flag else "full_attention" for flag in is_linear],
        "num_key_value_heads": parts.key_head_count(header),
        "rms_norm_eps": parts.norm_epsilon(header),
        "linear_conv_kernel_dim": header.take("ssm.conv_kernel"),
        "linear_key_head_dim": header.take("ssm.state_size"),
        "linear_num_key_heads": header.take("ssm.group_count"),
        "linear_num_value_heads": value_heads,
        "linear_value_head_dim": header.take("ssm.inner_size") // value_heads,
    }


def _minimax_m2(header: Header) -> Settings:
    header.expect("expert_weights_norm", True)
    settings = parts.decoder(header, partial_rotary=True) | parts.experts(header, gating=2)
    width = header.take("expert_feed_forward_length", settings["intermediate_size"])
    return settings | {"intermediate_size": width}


def _lfm2(header: Header) -> Settings:
    key_heads = header.take_per_layer("attention.head_count_kv")  # none in a layer with a convolution
    return parts.rotary_stack(header, free_heads=False) | {
        "intermediate_size": header.take("feed_forward_length"),
        "block_auto_adjust_ff_dim": False,
        "num_key_value_heads": max(key_heads),
        "layer_types": ["full_attention" if heads else "conv" for heads in key_heads],
        "norm_eps": parts.norm_epsilon(header),
        "conv_L_cache": header.take("shortconv.l_cache"),
        "conv_bias": header.has_tensor("shortconv.in_proj.bias"),
    }


def _phi3(header: Header) -> Settings:
    # llama.cpp runs this model without its window. The model was trained with it.
    settings = parts.decoder(header, free_heads=False, partial_rotary=True) | parts.window(header)
    if settings["rope_parameters"]["rope_type"] not in ("default", "longrope"):
        header.refuse("rope.scaling.factor")
    original = header.take("rope.scaling.original_context_length", 0) or header.take("context_length")
    return settings | {"original_max_position_embeddings": original}


def _starcoder2(header: Header) -> Settings:
    return parts.decoder(header, "norm_epsilon") | parts.window(header)


def _nemotron(header: Header) -> Settings:
    return parts.decoder(header, "norm_eps", partial_rotary=True) | parts.biases(header)


def _stablelm(header: Header) -> Settings:
    header.ignore("use_parallel_residual")  # converters write it wrongly, so llama.cpp asks the tensors
    return parts.decoder(header, "layer_norm_eps", free_heads=False, partial_rotary=True) | {
        "use_qkv_bias": parts.has_attention_bias(header),
        "use_parallel_residual": not header.has_tensor("ffn_norm.weight"),
    }


def _falcon(header: Header) -> Settings:
    if parts.key_head_count(header) != 1:  # transformers would leave the heads in llama.cpp's order
        header.refuse("attention.head_count_kv")
    return parts.rotary_stack(header, free_heads=False) | {
        "ffn_hidden_size": header.take("feed_forward_length"),
        "layer_norm_epsilon": parts.norm_epsilon(header, of_rms=False),
    }


def _query_scale(header: Header, layers_of_27b: int) -> Settings:
    """No key states it. llama.cpp knows the one size that differs by its depth."""
    is_27b = header.take("block_count") == layers_of_27b
    width = header.take("embedding_length") // header.take("attention.head_count")
    return {"query_pre_attn_scalar": width if is_27b else parts.head_size(header, is_free=True)}


def _gemma2(header: Header) -> Settings:
    header.expect("rope.freq_base_swa", header.take("rope.freq_base", DEFAULT_BASE))
    return {
        **parts.decoder(header),
        **parts.window(header, 4096),
        **_query_scale(header, layers_of_27b=46),
        "layer_types": parts.layer_types(header, period=2),
        "attn_logit_softcapping": header.take("attn_logit_softcapping", 50.0),
        "final_logit_softcapping": header.take("final_logit_softcapping", 30.0),
    }


def _gemma_windows(header: Header, rope: Settings) -> Settings:
    """Only the layers that have no window scale their rotary embedding."""
    window, layer_types = header.take("attention.sliding_window", 0), parts.layer_types(header, period=6)
    local = {"rope_type": "default", "rope_theta": float(header.take("rope.freq_base_swa", DEFAULT_BASE))}
    return {
        "sliding_window": window or header.take("context_length"),
        "layer_types": layer_types if window else ["full_attention"] * len(layer_types),
        "rope_parameters": {"full_attention": rope, "sliding_attention": local},
        "final_logit_softcapping": header.take("final_logit_softcapping", 0) or None,
    }


def _gemma3(header: Header) -> Settings:
    settings = parts.decoder(header)
    return settings | _gemma_windows(header, settings["rope_parameters"]) | _query_scale(header, 62)


def _gemma4(header: Header) -> Settings:
    settings = parts.rotary_stack(header)
    settings |= _gemma_windows(header, settings["rope_parameters"])
    size = header.take("attention.key_length_swa")
    header.expect("attention.value_length_swa", size)
    header.expect("rope.dimension_count_swa", size)
    # Sizes differ between layers in these two ways only. In any other, a tensor's shape is refused.
    widths = header.take_per_layer("feed_forward_length")
    key_heads = dict(
        zip(settings["layer_types"], header.take_per_layer("attention.head_count_kv"), strict=True)
    )
    first_full = settings["layer_types"].index("full_attention")
    return settings | {
        "head_dim": size,
        "global_head_dim": settings["head_dim"],
        "intermediate_size": widths[0],
        "use_double_wide_mlp": widths[-1] != widths[0],
        "num_key_value_heads": key_heads.get("sliding_attention", key_heads["full_attention"]),
        "num_global_key_value_heads": key_heads["full_attention"],
        "attention_k_eq_v": f"blk.{first_full}.attn_v.weight" not in header.tensors,
        "num_kv_shared_layers": header.take("attention.shared_kv_layers", 0),
        "hidden_size_per_layer_input": header.take("embedding_length_per_layer_input", 0),
        "vocab_size_per_layer_input": header.rows("token_embd.weight"),
        "rms_norm_eps": parts.norm_epsilon(header),
    }


def _plain_stack(header: Header, free_heads: bool = False) -> Settings:
    header.expect("attention.head_count_kv", header.take("attention.head_count"))
    header.ignore("context_length")  # it is a table's length, or no limit
    parts.head_size(header, free_heads)
    return parts.stack(header)


def _gpt2(header: Header) -> Settings:
    return _plain_stack(header) | {
        "n_positions": header.rows("position_embd.weight"),
        "n_inner": header.take("feed_forward_length"),
        "layer_norm_epsilon": parts.norm_epsilon(header, of_rms=False),
    }


def _bloom(header: Header) -> Settings:
    header.expect("feed_forward_length", 4 * header.take("embedding_length"))
    header.expect("attention.max_alibi_bias", 8)
    return _plain_stack(header) | {"layer_norm_epsilon": parts.norm_epsilon(header, of_rms=False)}


def _t5(header: Header) -> Settings:
    is_umt5 = "enc.blk.1.attn_rel_b.weight" in header.tensors  # each layer has its own position biases
    settings: Settings = _plain_stack(header, free_heads=True) | {
        "model_type": "umt5" if is_umt5 else "t5",
        "d_kv": parts.head_size(header, is_free=True),
        "d_ff": header.take("feed_forward_length"),
        "feed_forward_proj": "gated-gelu" if header.has_tensor("ffn_gate.weight") else "relu",
        "num_decoder_layers": header.take("decoder_block_count", header.take("block_count")),
        "relative_attention_num_buckets": header.take("attention.relative_buckets_count"),
        "layer_norm_epsilon": parts.norm_epsilon(header),
        "decoder_start_token_id": header.take("decoder_start_token_id", 0),
        "pad_token_id": 0,
    }
    if header.architecture == "t5encoder":
        settings["architectures"] = ["UMT5EncoderModel" if is_umt5 else "T5EncoderModel"]
    elif settings["num_decoder_layers"] > settings["num_hidden_layers"]:  # transformers loads no more
        header.refuse("decoder_block_count")
    return settings


def _mamba(header: Header) -> Settings:
    header.ignore("context_length", "feed_forward_length", "attention.head_count")
    width = header.take("embedding_length")
    return {
        "hidden_size": width,
        "num_hidden_layers": header.take("block_count"),
        "expand": header.take("ssm.inner_size") // width,
        "conv_kernel": header.take("ssm.conv_kernel"),
        "state_size": header.take("ssm.state_size"),
        "time_step_rank": header.take("ssm.time_step_rank"),
        "layer_norm_epsilon": parts.norm_epsilon(header),
    }


# By llama.cpp's name: transformers' name, and the reader of its settings.
_ARCHITECTURES: dict[str, tuple[str, Callable[[Header], Settings]]] = {
    "bloom": ("bloom", _bloom),
    "falcon": ("falcon", _falcon),
    "gemma2": ("gemma2", _gemma2),
    "gemma3": ("gemma3_text", _gemma3),
    "gemma4": ("gemma4_text", _gemma4),
    "gpt2": ("gpt2", _gpt2),
    "lfm2": ("lfm2", _lfm2),
    "llama": ("llama", _llama),
    "mamba": ("mamba", _mamba),
    "minimax-m2": ("minimax_m2", _minimax_m2),
    "nemotron": ("nemotron", _nemotron),
    "phi3": ("phi3", _phi3),
    "qwen2": ("qwen2", parts.decoder),
    "qwen2moe": ("qwen2_moe", _qwen2_moe),
    "qwen3": ("qwen3", _qwen3),
    "qwen3moe": ("qwen3_moe", partial(_qwen_experts, normalizes=True)),
    "qwen35": ("qwen3_5_text", _qwen35),
    "qwen35moe": ("qwen3_5_moe_text", _qwen35),
    "stablelm": ("stablelm", _stablelm),
    "starcoder2": ("starcoder2", _starcoder2),
    "t5": ("t5", _t5),
    "t5encoder": ("t5", _t5),
}
