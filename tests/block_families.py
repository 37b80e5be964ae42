"""A small model of each family that has a native block. A new family is one more line of `FAMILIES`."""

import copy
import functools

import torch
import transformers as tf
from kit import VOCABULARY, Kit

import torchapprox as ta
from torchapprox.blocks.fusion import fuse, unfuse
from torchapprox.blocks.native_block import NativeBlock

_GATED = {"intermediate_size": 320, "num_key_value_heads": 2}
_WINDOWS = {"use_sliding_window": True, "sliding_window": 7, "max_window_layers": 1}
_NEO = {"attention_types": [[["global", "local"], 1]], "window_size": 7, "intermediate_size": 320}
_GEMMA = {**_GATED, "head_dim": 64, "sliding_window": 7, "query_pre_attn_scalar": 80}
# Every token takes both experts. Where it chooses, a last bit can change the choice, and so the whole token.
_EXPERTS = {"num_key_value_heads": 2, "intermediate_size": 256, "num_experts_per_tok": 2}
_QWEN_EXPERTS = {**_EXPERTS, "num_experts": 2, "moe_intermediate_size": 256}

MIXTURES = {
    "mixtral": {**_EXPERTS, "num_local_experts": 2, "sliding_window": 7},
    "qwen2_moe": {**_QWEN_EXPERTS, "shared_expert_intermediate_size": 320, "mlp_only_layers": [0]},
    "qwen3_moe": {**_QWEN_EXPERTS, "norm_topk_prob": True},
    "olmoe": {**_EXPERTS, "num_experts": 2},
    "granitemoe": {
        **_EXPERTS,
        "num_local_experts": 2,
        "residual_multiplier": 0.6,
        "embedding_multiplier": 6.0,
        "attention_multiplier": 0.1,
    },
}
DECODERS = {
    "opt": {"ffn_dim": 320},
    "gpt_neo": {**_NEO, "max_position_embeddings": 128},
    "gpt2": {"n_inner": 320, "scale_attn_by_inverse_layer_idx": True},
    "llama": _GATED,
    "mistral": {**_GATED, "sliding_window": 7},
    "qwen2": {**_GATED, **_WINDOWS},
    "qwen3": {**_GATED, "head_dim": 80},
    "gemma2": {**_GEMMA, "attn_logit_softcapping": 2.0},
    "gemma3_text": {**_GEMMA, "layer_types": ["sliding_attention", "full_attention"]},
    "phi3": {**_GATED, "sliding_window": 7, "partial_rotary_factor": 0.75},
    "smollm3": {**_GATED, "no_rope_layer_interval": 2},
    "olmo2": _GATED,
    "granite": {
        **_GATED,
        "residual_multiplier": 0.6,
        "embedding_multiplier": 6.0,
        "attention_multiplier": 0.1,
    },
    "gpt_neox": {"intermediate_size": 320},
}
TEXT_ENCODERS = {
    "bert": {"intermediate_size": 320},
    "roberta": {"intermediate_size": 320},
    "xlm-roberta": {"intermediate_size": 320},
    "distilbert": {"hidden_dim": 320},
    "mpnet": {"intermediate_size": 320},
    "modernbert": {"intermediate_size": 320, "local_attention": 8, "cls_token_id": 1, "sep_token_id": 2},
    "nomic_bert": {"intermediate_size": 320},
}
_IMAGES = {"intermediate_size": 320, "image_size": 32, "patch_size": 8}
VISION = {
    "vit": _IMAGES,
    "dinov2": {"mlp_ratio": 1, "image_size": 32, "patch_size": 8, "drop_path_rate": 0.1},
    "clip_vision_model": _IMAGES,
    "siglip_vision_model": _IMAGES,
}
_WAVES = {
    "intermediate_size": 320,
    "conv_dim": [64, 256],
    "conv_kernel": [10, 3],
    "conv_stride": [5, 2],
    "num_conv_pos_embeddings": 8,
}
SPEECH = {
    "wav2vec2": _WAVES,
    "hubert": {**_WAVES, "do_stable_layer_norm": True, "feat_extract_norm": "layer"},
}
TEXT_TOWERS = {"clip_text_model": {"intermediate_size": 320}, "siglip_text_model": {"intermediate_size": 320}}
_BOTH_SIDES = {
    "d_model": 256,
    "decoder_start_token_id": 1,
    **{
        f"{side}_{name}": size
        for side in ("encoder", "decoder")
        for name, size in (("layers", 2), ("attention_heads", 4), ("ffn_dim", 320))
    },
}
ENCODER_DECODERS = {
    "whisper": {**_BOTH_SIDES, "max_source_positions": 24, "begin_suppress_tokens": None},
    "bart": _BOTH_SIDES,
    "marian": {**_BOTH_SIDES, "scale_embedding": True, "decoder_vocab_size": VOCABULARY},
    "t5": {
        "d_ff": 320,
        "d_kv": 80,
        "num_decoder_layers": 2,
        "feed_forward_proj": "gated-gelu",
        "decoder_start_token_id": 1,
    },
}
HYBRIDS = {
    "qwen3_5_text": {
        **_GATED,
        "head_dim": 64,
        "layer_types": ["linear_attention", "full_attention"],
        "linear_key_head_dim": 32,
        "linear_value_head_dim": 32,
        "linear_num_key_heads": 4,
        "linear_num_value_heads": 8,
    },
    "lfm2": {**_GATED, "block_auto_adjust_ff_dim": False, "layer_types": ["conv", "full_attention"]},
}
FAMILIES = DECODERS | MIXTURES | TEXT_ENCODERS | VISION | SPEECH | TEXT_TOWERS | ENCODER_DECODERS | HYBRIDS
WITH_A_PASS = [*DECODERS, *MIXTURES, *TEXT_ENCODERS, "vit"]
_SHAPE = {"hidden_size": 256, "num_attention_heads": 4, "num_hidden_layers": 2, "vocab_size": VOCABULARY}


def stock(family, **changes):
    """Its norms and biases differ from each other, and its attention is far from uniform."""
    return _built(family, **changes) if changes else copy.deepcopy(_stock(family))


@functools.cache
def _stock(family):
    return _built(family)


def _built(family, **changes):
    settings = {
        **_SHAPE,
        "bos_token_id": 1,
        "eos_token_id": 2,
        "pad_token_id": 0,
        **FAMILIES[family],
        **changes,
    }
    factory = tf.AutoModelForCausalLM if family in DECODERS | MIXTURES | HYBRIDS else tf.AutoModel
    if family in ENCODER_DECODERS:
        factory = tf.AutoModelForSpeechSeq2Seq if family == "whisper" else tf.AutoModelForSeq2SeqLM
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(1)
        config = tf.AutoConfig.for_model(family, **settings)
        model = (
            tf.SiglipTextModel(config) if family == "siglip_text_model" else factory.from_config(config)
        ).eval()
        for name, parameter in model.named_parameters():
            if parameter.dim() == 1:
                parameter += torch.randn_like(parameter) / 8
            elif "relative_attention_bias" in name:
                parameter.normal_()
            elif family == "t5" and name == "shared.weight":
                parameter *= 3  # with `damped`, this keeps one changed int8 code from growing past 1%
            elif "layer" in name or ".h." in name:
                unscaled = (family == "gpt_neo" and "q_proj" in name) or (family == "t5" and ".q." in name)
                damped = family == "t5" and name.endswith((".o.weight", ".wo.weight"))
                damped = damped or (family in MIXTURES and ("o_proj" in name or "down_proj" in name))
                parameter.normal_(std=0.06 / (8 if unscaled else 2 if damped else 1))
    return model


@functools.cache
def _patched(family, dtype):
    if dtype is torch.float32:
        return ta.patch(stock(family))
    model = patched(family).to(dtype)  # which takes a tenth of a patch's time
    fuse(model)
    return model


def patched(family, dtype=torch.float32):
    return copy.deepcopy(_patched(family, dtype))


def on_modules(model):
    """The same layers, as `fuse=False` leaves them."""
    twin = copy.deepcopy(model)
    unfuse(twin)
    return twin


@functools.lru_cache(8)
def both_ways(family, dtype=torch.float32, implementation=None):
    """A patched model and its twin on the modules. Tests share them, and must leave them as they were."""
    model = patched(family, dtype)
    if implementation:
        model.set_attn_implementation(implementation)
    return model, on_modules(model)


def blocks_of(model):
    return [module for module in model.modules() if isinstance(module, NativeBlock)]


def block_count(family):
    return 4 if family in ENCODER_DECODERS else 2


@functools.cache
def folder_of(family):
    """The family's folder in `transformers.models`."""
    return type(_stock(family)).__module__.split(".")[2]


def inputs(family, dtype=torch.float32):
    def noise(*shape):
        return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(dtype)

    if family in SPEECH:
        return {"input_values": noise(2, 260)}
    if family in VISION:
        return {"pixel_values": noise(2, 3, 32, 32)}
    given = {"input_features": noise(2, 80, 48)} if family == "whisper" else {"input_ids": Kit.tokens()}
    return given | ({"decoder_input_ids": Kit.tokens(2, 17, seed=1)} if family in ENCODER_DECODERS else {})


# Both ways round to int8, and a last bit before the rounding can change a code. A wiring fault is far larger.
ROUNDING = {torch.float32: 0.01, torch.float16: 0.03, torch.bfloat16: 0.04}


def assert_agree(found, wanted):
    assert (found.dtype, found.shape) == (wanted.dtype, wanted.shape)
    assert Kit.error(found, wanted) < ROUNDING[found.dtype]
