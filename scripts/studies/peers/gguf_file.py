"""Write a transformers model in GGUF, llama.cpp's format. The file takes token ids."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from studies.setups import with_torch_layers

# By transformers' model type.
_ARCHITECTURES = {"llama": "llama", "mistral": "llama", "qwen2": "qwen2", "qwen3": "qwen3", "gpt2": "gpt2"}
_BLOCK = 32  # weights that share a scale


def write_gguf(model: Any, file_type: str, path: Path, tokenizer: Any = None) -> None:
    """Write the matrices as `file_type`, which is "F16" or "Q8_0", and everything else as float32.

    With a byte-level `tokenizer`, llama.cpp can also spell out the tokens that it generates.
    """
    import gguf

    architecture = _architecture(model.config)
    writer = gguf.GGUFWriter(path, architecture)
    writer.add_file_type(gguf.LlamaFileType[f"MOSTLY_{file_type}"])
    writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
    _describe(writer, model.config)
    _add_vocabulary(writer, tokenizer, model.config.vocab_size)

    stored = gguf.GGMLQuantizationType[file_type]
    for name, weight in _weights(model, interleave=architecture == "llama"):
        renamed, values = tensor_name(model.config, name), weight.contiguous().numpy()
        if weight.ndim == 2 and weight.shape[1] % _BLOCK == 0 and renamed != "position_embd.weight":
            writer.add_tensor(renamed, gguf.quantize(values, stored), raw_dtype=stored)
        else:
            writer.add_tensor(renamed, values)
    if (stretch := _rotary_stretch(model, architecture)) is not None:
        writer.add_tensor("rope_freqs.weight", stretch.numpy())
    _finish(writer)


def write_lora_gguf(adapted: Any, path: Path) -> None:
    """Write a PEFT model's default LoRA adapter, in float16 as llama.cpp's converter does by default."""
    import gguf

    model = adapted.get_base_model()
    architecture = _architecture(model.config)
    writer = gguf.GGUFWriter(path, architecture)
    writer.add_type(gguf.GGUFType.ADAPTER)
    writer.add_string(gguf.Keys.Adapter.TYPE, "lora")
    writer.add_float32(gguf.Keys.Adapter.LORA_ALPHA, adapted.peft_config["default"].lora_alpha)
    for name, layer in model.named_modules():
        if hasattr(layer, "lora_A"):
            down, up = (each["default"].weight.detach() for each in (layer.lora_A, layer.lora_B))
            if architecture == "llama":
                up = _interleaved(model.config, f"{name}.weight", up)
            renamed = tensor_name(model.config, f"{name}.weight")
            writer.add_tensor(f"{renamed}.lora_a", down.half().numpy())
            writer.add_tensor(f"{renamed}.lora_b", up.half().numpy())
    _finish(writer)


def _finish(writer: Any) -> None:
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def tensor_name(config: Any, parameter: str) -> str:
    """GGUF's name for one of the model's parameters."""
    import gguf

    architecture = _architecture(config)
    (known,) = (key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == architecture)
    names = gguf.get_tensor_name_map(known, config.num_hidden_layers)
    if (renamed := names.get_name(parameter, try_suffixes=(".weight", ".bias"))) is None:
        raise ValueError(f"llama.cpp's {architecture} has no place for {parameter}")
    return renamed


def _architecture(config: Any) -> str:
    if config.model_type not in _ARCHITECTURES:
        raise ValueError(f"GGUF is written for {', '.join(_ARCHITECTURES)}, not for {config.model_type}")
    return _ARCHITECTURES[config.model_type]


def _add_vocabulary(writer: Any, tokenizer: Any, size: int) -> None:
    import gguf

    if tokenizer is None:
        writer.add_tokenizer_model("none")
        return
    parts = json.loads(tokenizer.backend_tokenizer.to_str())
    if (parts["decoder"] or {}).get("type") != "ByteLevel":
        raise ValueError("GGUF's vocabulary is written only for byte-level tokenizers")
    special = {each["id"] for each in parts["added_tokens"] if each["special"]}
    tokens = tokenizer.convert_ids_to_tokens(range(size))
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("default")
    writer.add_token_list([token or f"[unused{index}]" for index, token in enumerate(tokens)])
    writer.add_token_types([gguf.TokenType["CONTROL" if at in special else "NORMAL"] for at in range(size)])
    writer.add_token_merges([" ".join(pair) for pair in parts["model"]["merges"]])
    writer.add_eos_token_id(tokenizer.eos_token_id)


def _describe(writer: Any, config: Any) -> None:
    writer.add_vocab_size(config.vocab_size)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    if config.model_type == "gpt2":
        writer.add_feed_forward_length(config.n_inner or 4 * config.hidden_size)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
        return
    if getattr(config, "sliding_window", None):
        raise ValueError("llama.cpp would ignore this model's sliding window")
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    for add in (writer.add_key_length, writer.add_value_length, writer.add_rope_dimension_count):
        add(_head_size(config))


def _head_size(config: Any) -> int:
    return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads


def _weights(model: Any, interleave: bool) -> Iterator[tuple[str, torch.Tensor]]:
    """Matrices as (outputs, inputs). A tied head is left out, and llama.cpp then reads the embeddings."""
    tied = model.get_output_embeddings().weight is model.get_input_embeddings().weight
    for name, parameter in with_torch_layers(model).named_parameters():
        weight = parameter.detach()
        if not (tied and name == "lm_head.weight"):
            yield name, _interleaved(model.config, name, weight) if interleave else weight


def _interleaved(config: Any, name: str, weight: torch.Tensor) -> torch.Tensor:
    """Rotary embeddings pair channel i with i + half in transformers, and 2i with 2i + 1 in llama.cpp."""
    if name.split(".")[-2] not in ("q_proj", "k_proj"):
        return weight
    return weight.unflatten(0, (-1, 2, _head_size(config) // 2)).transpose(1, 2).flatten(0, 2)


def _rotary_stretch(model: Any, architecture: str) -> torch.Tensor | None:
    """What a scaled rotary embedding divides each frequency by."""
    rope = getattr(model.config, "rope_parameters", None)
    if not rope or rope["rope_type"] == "default":
        return None
    if architecture != "llama" or rope["rope_type"] not in ("linear", "llama3"):
        raise ValueError(f"GGUF is not written for {architecture} with {rope['rope_type']} rotary scaling")
    frequencies = model.base_model.rotary_emb.inv_freq
    return rope["rope_theta"] ** -(torch.arange(len(frequencies)) / len(frequencies)) / frequencies
