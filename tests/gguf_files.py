"""Tiny models of each architecture, written as llama.cpp's converter writes them."""

import math

import gguf
import torch
import transformers

SIZES = {"vocab_size": 96, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
TOKENS = {"bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
DECODER = {"intermediate_size": 48, "num_key_value_heads": 2, "max_position_embeddings": 64}
ARCHITECTURES = {
    "gemma3_text": "gemma3",
    "gemma4_text": "gemma4",
    "minimax_m2": "minimax-m2",
    "qwen2_moe": "qwen2moe",
    "qwen3_moe": "qwen3moe",
    "qwen3_5_text": "qwen35",
    "qwen3_5_moe_text": "qwen35moe",
    "umt5": "t5",
}
# A key, and the attributes of a config that it is written from.
KEYS = {
    "embedding_length": ["hidden_size"],
    "block_count": ["num_hidden_layers"],
    "decoder_block_count": ["num_decoder_layers"],
    "decoder_start_token_id": ["decoder_start_token_id"],
    "context_length": ["max_position_embeddings"],
    "feed_forward_length": ["intermediate_size", "d_ff", "n_inner", "ffn_hidden_size"],
    "attention.head_count": ["num_attention_heads"],
    "attention.head_count_kv": ["num_key_value_heads"],
    "attention.key_length": ["head_dim"],
    "attention.value_length": ["head_dim"],
    "attention.layer_norm_rms_epsilon": ["rms_norm_eps", "norm_eps", "layer_norm_epsilon"],
    "attention.layer_norm_epsilon": ["layer_norm_eps", "layer_norm_epsilon", "norm_epsilon", "norm_eps"],
    "attention.relative_buckets_count": ["relative_attention_num_buckets"],
    "attention.sliding_window": ["sliding_window"],
    "attention.shared_kv_layers": ["num_kv_shared_layers"],
    "embedding_length_per_layer_input": ["hidden_size_per_layer_input"],
    "attn_logit_softcapping": ["attn_logit_softcapping"],
    "final_logit_softcapping": ["final_logit_softcapping"],
    "expert_count": ["num_experts"],
    "expert_used_count": ["num_experts_per_tok"],
    "expert_feed_forward_length": ["moe_intermediate_size"],
    "expert_shared_feed_forward_length": ["shared_expert_intermediate_size"],
    "shortconv.l_cache": ["conv_L_cache"],
    "ssm.conv_kernel": ["conv_kernel", "linear_conv_kernel_dim"],
    "ssm.state_size": ["state_size", "linear_key_head_dim"],
    "ssm.time_step_rank": ["time_step_rank", "linear_num_value_heads"],
    "ssm.group_count": ["linear_num_key_heads"],
}


def dense_model(kind, **settings):
    """Its weights are large enough for every setting to show in its outputs."""
    shared = {} if kind in ("bloom", "falcon", "gpt2", "mamba") else DECODER
    shared = {"num_decoder_layers": 2} if "t5" in kind else shared
    config = transformers.AutoConfig.for_model(kind, **{**SIZES, **TOKENS, **shared, **settings})
    auto = "AutoModelForSeq2SeqLM" if config.is_encoder_decoder else "AutoModelForCausalLM"
    model = getattr(transformers, auto).from_config(config).eval()
    if config.is_encoder_decoder and not config.scale_decoder_outputs:
        model.lm_head.weight = torch.nn.Parameter(model.lm_head.weight.clone())
    noise = torch.Generator().manual_seed(0)
    for name, weight in model.state_dict().items():
        is_scale = name.endswith("layer_scalar") or (weight.ndim == 1 and name.endswith("weight"))
        is_offset = kind in ("gemma2", "gemma3_text")  # their norms add one
        weight.normal_(1.0 if is_scale and not is_offset else 0.0, 0.15, generator=noise)
    return model


def logits(model):
    tokens = torch.randint(3, 96, (1, 24), generator=torch.Generator().manual_seed(0))
    decoder = {"decoder_input_ids": tokens[:, :9]} if hasattr(model, "decoder") else {}
    with torch.no_grad():
        return model(input_ids=tokens, use_cache=False, **decoder)[0]


def write(path, model, keys=(), tensors=(), architecture=None):
    """`keys` and `tensors` are added to the model's own. A value of None takes one out."""
    name = architecture or ARCHITECTURES.get(model.config.model_type, model.config.model_type)
    own_keys, tables = _settings(model, name)
    writer = gguf.GGUFWriter(path, name)
    own_keys = {f"{name}.{key}": value for key, value in own_keys.items()} | {"tokenizer.ggml.model": "none"}
    for key, value in (own_keys | dict(keys)).items():
        if value is not None:
            kind = gguf.GGUFValueType.get_type(value)
            writer.add_key_value(key, value, gguf.GGUFValueType.UINT32 if type(value) is int else kind)
    for tensor, values in (dict(_tensors(model, name)) | tables | dict(tensors)).items():
        if values is not None:
            writer.add_tensor(tensor, values.contiguous().numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return str(path)


def _settings(model, name):
    config = model.config
    stated = config.to_dict()
    stated |= {alias: stated.get(own) for alias, own in config.attribute_map.items()}
    keys = {"vocab_size": config.vocab_size}
    for key, attributes in KEYS.items():
        keys[key] = next((stated[each] for each in attributes if stated.get(each) is not None), None)
    keys["context_length"] = keys["context_length"] or 64
    if name == "bloom":
        keys["feed_forward_length"] = 4 * config.hidden_size
    if name == "mamba":
        keys |= {
            "ssm.inner_size": config.intermediate_size,
            "feed_forward_length": 0,
            "attention.head_count": 0,
        }
    if name == "minimax-m2":
        keys |= {"expert_gating_func": 2, "expert_feed_forward_length": config.intermediate_size}
    if name == "lfm2":
        heads = config.num_key_value_heads
        keys["attention.head_count_kv"] = [0 if kind == "conv" else heads for kind in config.layer_types]
    if name.startswith("qwen35"):
        keys["ssm.inner_size"] = config.linear_num_value_heads * config.linear_value_head_dim
        keys["rope.dimension_sections"] = [*config.rope_parameters["mrope_section"], 0]
        keys["full_attention_interval"] = config.layer_types.index("full_attention") + 1
    if name == "gemma4":
        attentions = [layer.self_attn for layer in model.model.layers]
        for key in ("attention.key_length", "attention.value_length"):
            keys |= {f"{key}_swa": attentions[0].head_dim, key: attentions[-1].head_dim}
        keys["rope.dimension_count_swa"] = attentions[0].head_dim
        keys["attention.sliding_window_pattern"] = [kind != "full_attention" for kind in config.layer_types]
        keys["feed_forward_length"] = [layer.mlp.up_proj.out_features for layer in model.model.layers]
        keys["attention.head_count_kv"] = [
            config.num_attention_heads // each.num_key_value_groups for each in attentions
        ]
    if not stated.get("rope_parameters"):
        return keys, {}
    size = keys["attention.key_length"] or config.hidden_size // config.num_attention_heads
    rotary_keys, tables = _rotary(model, size)
    return keys | rotary_keys, tables


def _rotary(model, size):
    nested = model.config.rope_parameters
    rope = nested.get("full_attention", nested)
    kind, share = rope["rope_type"], rope.get("partial_rotary_factor", 1)
    width = size if kind == "proportional" else int(size * share)
    keys = {
        "rope.freq_base": float(rope["rope_theta"]),
        "rope.freq_base_swa": nested.get("sliding_attention", {}).get("rope_theta"),
        "rope.dimension_count": width,
    }
    tables = {}
    if kind in ("linear", "yarn"):
        keys |= {"rope.scaling.type": kind, "rope.scaling.factor": rope["factor"]}
    if kind in ("yarn", "longrope"):
        keys["rope.scaling.original_context_length"] = original = rope["original_max_position_embeddings"]
    if kind == "longrope":
        stretch = model.config.max_position_embeddings / original
        keys["rope.scaling.attn_factor"] = math.sqrt(1 + math.log(stretch) / math.log(original))
        tables = {
            f"rope_factors_{each}.weight": torch.tensor(rope[f"{each}_factor"]) for each in ("short", "long")
        }
    if kind == "llama3":
        plain = 1 / rope["rope_theta"] ** (torch.arange(0, width, 2) / width)
        tables["rope_freqs.weight"] = plain / model.model.rotary_emb.inv_freq
    if kind == "proportional":
        tables["rope_freqs.weight"] = torch.where(torch.arange(width // 2) < share * width / 2, 1.0, 1e30)
    return keys, tables


def _tensors(model, name):
    config = model.config
    (architecture,) = (key for key, each in gguf.MODEL_ARCH_NAMES.items() if each == name)
    names = gguf.get_tensor_name_map(architecture, config.num_hidden_layers)
    scalars = [(key, value) for key, value in model.named_buffers() if key.endswith(("scalar", "bias"))]
    for key, weight in [*model.named_parameters(), *scalars]:
        weight = weight.detach()
        key = key.replace("dt_bias", "dt_proj.bias").replace("correction_bias", "correction.bias")
        if name == "minimax-m2":
            key = key.replace("mlp.e_score", "block_sparse_moe.e_score")
        if name == "llama" and key.split(".")[-2] in ("q_proj", "k_proj"):
            weight = weight.unflatten(0, (-1, 2, config.head_dim // 2)).transpose(1, 2).flatten(0, 2)
        elif name == "bloom" and "query_key_value" in key:
            weight = weight.unflatten(0, (config.n_head, 3, -1)).transpose(0, 1).flatten(0, 2)
        elif name == "gpt2" and ".c_" in key and weight.ndim == 2:
            weight = weight.T
        elif key.endswith("A_log"):
            weight = -weight.exp()
        elif key.endswith(("conv1d.weight", "conv.conv.weight", "shared_expert_gate.weight")):
            weight = weight.squeeze()
        elif name in ("gemma2", "gemma3", "nemotron", "qwen35", "qwen35moe") and key.endswith("norm.weight"):
            weight = weight + (0 if "linear_attn" in key else 1)
        if name == "bloom":
            key = key.removeprefix("transformer.")
        if key.endswith(("gate_up_proj", "down_proj", "layer_scalar")):
            key += ".weight"
        halves = "experts.gate_up" in key and zip(("gate", "up"), weight.chunk(2, dim=1), strict=True)
        for part, values in halves or [("gate_up", weight)]:
            yield names.get_name(key.replace("gate_up", part), try_suffixes=(".weight", ".bias")), values
