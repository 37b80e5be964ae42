"""Groups of a config's settings that several GGUF architectures share."""

from typing import Any

from torchapprox.checkpoints.gguf_source.header import Header
from torchapprox.checkpoints.gguf_source.rotary import rope_parameters

Settings = dict[str, Any]


def norm_epsilon(header: Header, of_rms: bool = True) -> float:
    keys = ["attention.layer_norm_epsilon", "attention.layer_norm_rms_epsilon"]
    header.ignore(*keys)  # some files have both, and a model has one kind of norm
    return header.take(keys[of_rms])


def head_size(header: Header, is_free: bool) -> int:
    size = header.take("embedding_length") // header.take("attention.head_count")
    if is_free:
        size = header.take("attention.key_length", size)
    header.expect("attention.key_length", size)
    header.expect("attention.value_length", size)
    return size


def stack(header: Header) -> Settings:
    return {
        "hidden_size": header.take("embedding_length"),
        "num_hidden_layers": header.take("block_count"),
        "num_attention_heads": header.take("attention.head_count"),
    }


def rotary_stack(header: Header, free_heads: bool = True, partial_rotary: bool = False) -> Settings:
    size = head_size(header, free_heads)
    return {
        **stack(header),
        **({"head_dim": size} if free_heads else {}),
        "max_position_embeddings": header.take("context_length"),
        "rope_parameters": rope_parameters(header, size, partial_rotary),
    }


def key_head_count(header: Header) -> int:
    return header.take("attention.head_count_kv", header.take("attention.head_count"))


def decoder(header: Header, epsilon: str = "rms_norm_eps", **options: bool) -> Settings:
    return rotary_stack(header, **options) | {
        "intermediate_size": header.take("feed_forward_length"),
        "num_key_value_heads": key_head_count(header),
        epsilon: norm_epsilon(header, of_rms=epsilon == "rms_norm_eps"),
    }


def has_attention_bias(header: Header) -> bool:
    return header.has_tensor("attn_q.bias", "attn_k.bias", "attn_v.bias", "attn_output.bias")


def biases(header: Header) -> Settings:
    has_mlp_bias = header.has_tensor("ffn_gate.bias", "ffn_up.bias", "ffn_down.bias")
    return {"attention_bias": has_attention_bias(header), "mlp_bias": has_mlp_bias}


def window(header: Header, default: int = 0) -> Settings:
    return {"sliding_window": header.take("attention.sliding_window", default) or None}


def layer_types(header: Header, period: int) -> list[str]:
    """The file's pattern is a flag for each layer, or the period of the layers that have no window."""
    key, layers = "attention.sliding_window_pattern", range(header.take("block_count"))
    pattern = header.take_any(key, period)
    if isinstance(pattern, list):
        slides = header.take_per_layer(key)
    else:
        slides = [pattern == 0 or (layer + 1) % pattern != 0 for layer in layers]
    return ["sliding_attention" if flag else "full_attention" for flag in slides]


def experts(header: Header, gating: int = 1) -> Settings:
    header.expect("expert_gating_func", gating)  # 1 is the softmax, and 2 the sigmoid
    return {
        "num_experts": header.take("expert_count"),
        "num_experts_per_tok": header.take("expert_used_count"),
    }
