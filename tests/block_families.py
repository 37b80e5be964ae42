"""A small model of each family that has a native block. A new family is one more line of `FAMILIES`."""

import copy
import functools

import torch
import transformers as tf
from kit import VOCABULARY, Kit

import torchapprox as ta
from torchapprox.blocks.fusion import unfuse
from torchapprox.blocks.native_block import NativeBlock

_GATED = {"intermediate_size": 320, "num_key_value_heads": 2}
_WINDOWS = {"use_sliding_window": True, "sliding_window": 7, "max_window_layers": 1}
_NEO = {"attention_types": [[["global", "local"], 1]], "window_size": 7, "intermediate_size": 320}

DECODERS = {
    "opt": {"ffn_dim": 320},
    "gpt_neo": {**_NEO, "max_position_embeddings": 128},
    "gpt2": {"n_inner": 320, "scale_attn_by_inverse_layer_idx": True},
    "llama": _GATED,
    "mistral": {**_GATED, "sliding_window": 7},
    "qwen2": {**_GATED, **_WINDOWS},
    "qwen3": {**_GATED, "head_dim": 80},
}
FAMILIES = {
    **DECODERS,
    "bert": {"intermediate_size": 320},
    "roberta": {"intermediate_size": 320},
    "xlm-roberta": {"intermediate_size": 320},
    "distilbert": {"hidden_dim": 320},
    "vit": {"intermediate_size": 320, "image_size": 32, "patch_size": 8},
}
_SHAPE = {"hidden_size": 256, "num_attention_heads": 4, "num_hidden_layers": 2, "vocab_size": VOCABULARY}


def stock(family, **changes):
    """Its norms and biases differ from each other, and its attention is far from uniform."""
    settings = {
        **_SHAPE,
        "bos_token_id": 1,
        "eos_token_id": 2,
        "pad_token_id": 0,
        **FAMILIES[family],
        **changes,
    }
    factory = tf.AutoModelForCausalLM if family in DECODERS else tf.AutoModel
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(1)
        model = factory.from_config(tf.AutoConfig.for_model(family, **settings)).eval()
        for name, parameter in model.named_parameters():
            if parameter.dim() == 1:
                parameter += torch.randn_like(parameter) / 8
            elif "layer" in name or ".h." in name:
                parameter.normal_(std=0.06 / (8 if family == "gpt_neo" and "q_proj" in name else 1))
    return model


@functools.cache
def _patched(family, dtype):
    return ta.patch(stock(family).to(dtype))


def patched(family, dtype=torch.float32):
    return copy.deepcopy(_patched(family, dtype))


def on_modules(model):
    """The same layers, as `fuse=False` leaves them."""
    twin = copy.deepcopy(model)
    unfuse(twin)
    return twin


def blocks_of(model):
    return [module for module in model.modules() if isinstance(module, NativeBlock)]


def inputs(family, dtype=torch.float32):
    if family == "vit":
        pixels = torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
        return {"pixel_values": pixels.to(dtype)}
    return {"input_ids": Kit.tokens()}


# Both ways round to int8, and a last bit before the rounding can change a code. A wiring fault is far larger.
ROUNDING = {torch.float32: 0.01, torch.float16: 0.03, torch.bfloat16: 0.04}


def assert_agree(found, wanted):
    assert (found.dtype, found.shape) == (wanted.dtype, wanted.shape)
    assert Kit.error(found, wanted) < ROUNDING[found.dtype]
