"""A small model with random weights, and inputs for it, for any architecture in transformers."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import torch
import transformers
from transformers.models.auto import modeling_auto

WIDTH, INNER, HEADS, VOCABULARY = 256, 320, 4, 320
_MOST_PARAMETERS = 25_000_000
_LENGTH = 16

# An architecture is built with the first of these heads that it has.
_CLASS_NAMES = (
    modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
    modeling_auto.MODEL_FOR_SPEECH_SEQ_2_SEQ_MAPPING_NAMES,
    modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
    modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES,
    modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    modeling_auto.MODEL_MAPPING_NAMES,
)
_DEPTH = r"(n|num)_(\w+_)?layers?|(en|de)coder_layers|depth|num_blocks"
_OF_THE_FULL_DEPTH = (
    "out_features",
    "out_indices",
    "stage_names",
    "_out_features",
    "_out_indices",
    "per_layer_config",
)
# Settings that some configs have no default for.
_NEEDED = (
    "vocab_size",
    "num_key_value_heads",
    "num_experts_per_tok",
    "n_routed_experts",
    "n_shared_experts",
    "n_group",
    "topk_group",
)
# A setting takes the value of the first pattern that matches its whole name.
_SIZES = {
    r"num_(kv_shared|nextn_predict|mtp)_layers|first_k_dense_replace|num_dense_layers": 0,
    _DEPTH: 1,
    r"\w*vocab_size\w*(?<!type_vocab_size)": VOCABULARY,
    r"(\w+_)?(intermediate_(size|dim)|ffn_(dim|hidden_size))(_mlp)?|d_ff|d_inner|n_inner|dff": INNER,
    r"(\w+_)?(hidden_size|hidden_dim|embed_dim|embedding_size|embedding_dim)|d_model|n_embd|dim": WIDTH,
    r"projection_dim|word_embed_proj_dim|emb_dim|d_embed|lru_width|[qo]_lora_rank|kv_lora_rank": WIDTH,
    r"(\w+_)?(attention_heads|key_value_heads|kv_heads)|n_heads?|num_heads": HEADS,
    r"head_dim|d_kv|d_head|v_head_dim|kv_channels|attention_head_dim": WIDTH // HEADS,
    r"rotary_dim": 32,
    r"num_experts_per_tok(en)?|moe_topk|moe_k|top_k_experts": 2,
    r"(moe_)?num_(local_)?experts|n_routed_experts|zero_expert_num": 2,
    r"n_group|topk_group|mamba_n_groups|n_groups": 1,
    r"mamba_(n|num)_heads": 8,
    r"mamba_d_head|mamba_head_dim": 64,
    r"mamba_d_ssm": 2 * WIDTH,
    r"(mamba_)?chunk_size|mamba_d_state|ssm_state_size|state_size": 16,
    r"linear_num_(key|value)_heads": HEADS,
    r"max_source_positions": _LENGTH,
}


def architectures() -> list[str]:
    return sorted({name for names in _CLASS_NAMES for name in names})


def small_model(architecture: str) -> transformers.PreTrainedModel:
    name = next(names[architecture] for names in _CLASS_NAMES if architecture in names)
    model_class = getattr(transformers, name if isinstance(name, str) else name[0])
    config_class = model_class.config_class
    config = config_class.from_dict(_shrunk(config_class().to_dict()))
    with torch.device("meta"):
        if (count := model_class(config).num_parameters()) > _MOST_PARAMETERS:
            raise ValueError(f"it still has {count:,} parameters")
    torch.manual_seed(0)
    model = model_class(config).eval()
    with torch.no_grad():
        for key, parameter in model.named_parameters():
            if key.endswith("bias") or not parameter.any():  # zeros would hide a tensor that was lost
                parameter.add_(torch.randn_like(parameter), alpha=0.02)
    return model


def _shrunk(settings: dict[str, Any]) -> dict[str, Any]:
    depth = next((settings[name] for name in settings if re.fullmatch(_DEPTH, name) and settings[name]), None)
    depth = settings.get("num_hidden_layers", depth)
    by_layer = {
        name: values
        for name, values in settings.items()
        if isinstance(values, list | tuple)
        and len(values) == depth
        and re.search("layer|block|type|limits", name)
    }
    # One layer of each kind.
    kinds = {repr([values[index] for values in by_layer.values()]): index for index in _indices(by_layer)}
    kept = sorted(kinds.values())[:3]
    settings = {name: value for name, value in settings.items() if name not in _OF_THE_FULL_DEPTH}
    fewest = 2 if settings.get("model_type") == "rwkv" else 1
    small = {name: _small_value(name, value, len(kept) or fewest) for name, value in settings.items()}
    if (
        type(settings.get("image_size")) is type(settings.get("patch_size")) is int
        and "depths" not in settings
    ):
        small["image_size"] = 4 * settings["patch_size"]
    return small | {name: [values[index] for index in kept] for name, values in by_layer.items()}


def _indices(lists: dict[str, Any]) -> range:
    return range(max(map(len, lists.values()), default=0))


def _small_value(name: Any, value: Any, depth: int) -> Any:
    if isinstance(value, dict):
        return _shrunk(value) if all(isinstance(key, str) for key in value) else value
    if name == "mrope_section" and value:
        return [WIDTH // HEADS // 2 - 8 * (len(value) - 1), *[8] * (len(value) - 1)]
    if name == "attention_types":
        return [[["local"], depth]]
    if name in ("num_feat_extract_layers", "num_conv_layers"):  # other settings are lists of this length
        return value
    if name == "depths" and isinstance(value, list | tuple):
        return [1] * len(value)
    if re.search(r"token_(id|index)$|_index$|pad_idx", name) and type(value) is int and value >= VOCABULARY:
        return VOCABULARY - 1 - value % 16
    if name in ("init_std", "initializer_range") and isinstance(value, float):
        return min(value, 0.02)  # larger random weights make a model chaotic
    if name in _NEEDED and value is None:
        value = 1
    if type(value) is not int or value <= 0:
        return value
    for pattern, size in _SIZES.items():
        if re.fullmatch(pattern, name):
            return depth if pattern is _DEPTH else size
    return value


def possible_inputs(model: transformers.PreTrainedModel, rows: int) -> Iterator[dict[str, Any]]:
    """Seeded batches that `model` might take, the likeliest first."""
    generator = torch.Generator().manual_seed(rows)
    accepted, config = inspect.signature(model.forward).parameters, model.config

    def setting(*names: str, default: Any) -> Any:
        parts = [getattr(config, part, None) for part in ("vision_config", "audio_config", "encoder_config")]
        found = (getattr(part, name, None) for part in (*parts, config) for name in names)
        return next((value for value in found if value), default)

    def noise(*shape: int) -> torch.Tensor:
        return torch.randn(*shape, generator=generator)

    def tokens() -> torch.Tensor:
        return torch.randint(4, VOCABULARY - 20, (rows, _LENGTH), generator=generator)

    side = setting("image_size", default=64)
    sides = (side, side) if isinstance(side, int) else tuple(side)[-2:]
    channels, bins = setting("num_channels", default=3), setting("num_mel_bins", "feature_size", default=80)
    text = {"input_ids": tokens()} if "input_ids" in accepted else {}
    common: dict[str, Any] = {"use_cache": False} if "use_cache" in accepted else {}
    if "decoder_input_ids" in accepted:
        common["decoder_input_ids"] = tokens()
    if text:
        yield text | common
    shapes = {
        "pixel_values": [(1, channels, *sides), (1, setting("num_frames", default=2), channels, *sides)],
        "input_features": [(rows, bins, 2 * _LENGTH), (rows, 2 * _LENGTH, bins)],
        "input_values": [(rows, 4000), (rows, 1, 4000), (rows, setting("max_length", default=1), bins)],
    }
    for name, options in shapes.items():
        for shape in options if name in accepted else ():
            yield text | common | {name: noise(*shape)}
