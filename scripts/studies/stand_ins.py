"""Stand-ins for the paper's models, where their checkpoints cannot be had."""

import math
from typing import Any

import torch
import transformers
from torch import nn

_OPT = {"model_type": "opt", "vocab_size": 50272, "max_position_embeddings": 2048}
_NEO = {"model_type": "gpt_neo", "vocab_size": 50257, "max_position_embeddings": 2048}

SHAPES: dict[str, dict[str, Any]] = {
    "facebook/opt-125m": {
        **_OPT,
        "hidden_size": 768,
        "ffn_dim": 3072,
        "num_attention_heads": 12,
        "blocks": 12,
    },
    "facebook/opt-1.3b": {
        **_OPT,
        "hidden_size": 2048,
        "ffn_dim": 8192,
        "num_attention_heads": 32,
        "blocks": 24,
    },
    "EleutherAI/gpt-neo-125m": {**_NEO, "hidden_size": 768, "num_heads": 12, "blocks": 12},
    "EleutherAI/gpt-neo-1.3B": {**_NEO, "hidden_size": 2048, "num_heads": 16, "blocks": 24},
}


def random_model(name: str, blocks: int | None = None) -> Any:
    """A model of `SHAPES` with seeded random weights, optionally with fewer blocks."""
    if name not in SHAPES:
        raise ValueError(f"the shape of {name} is not known: choose from {', '.join(SHAPES)}")
    settings = dict(SHAPES[name])
    depth = blocks or settings["blocks"]
    del settings["blocks"]
    if settings["model_type"] == "gpt_neo":
        kinds = [["global", "local"][index % 2] for index in range(depth)]
        settings |= {"num_layers": depth, "attention_types": [[kinds, 1]]}
    else:
        settings["num_hidden_layers"] = depth
    config = transformers.AutoConfig.for_model(**settings)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.float32)
        if config.model_type == "gpt_neo":
            # GPT-Neo does not divide its attention scores by √d. Trained weights make up for that, but
            # random ones would give huge scores, which magnify any error.
            for block in model.transformer.h:
                block.attn.attention.q_proj.weight /= math.sqrt(config.hidden_size // config.num_heads)
    return model.eval()


def gpt2_as_opt(gpt2: Any) -> Any:
    """An `OPTForCausalLM` that computes what `gpt2` does: trained weights in OPT's classes."""
    config, body = gpt2.config, gpt2.transformer
    positions = nn.functional.pad(body.wpe.weight, (0, 0, 2, 0))  # OPT counts positions from 2
    state = {"embed_tokens.weight": body.wte.weight, "embed_positions.weight": positions}
    layers = {"final_layer_norm": (body.ln_f.weight, body.ln_f.bias)}
    for index, block in enumerate(body.h):
        joint = block.attn.c_attn
        projections = zip(joint.weight.T.chunk(3), joint.bias.chunk(3), strict=True)
        parts = {
            **{f"self_attn.{role}_proj": pair for role, pair in zip("qkv", projections, strict=True)},
            "self_attn.out_proj": (block.attn.c_proj.weight.T, block.attn.c_proj.bias),
            "self_attn_layer_norm": (block.ln_1.weight, block.ln_1.bias),
            "final_layer_norm": (block.ln_2.weight, block.ln_2.bias),
            "fc1": (block.mlp.c_fc.weight.T, block.mlp.c_fc.bias),
            "fc2": (block.mlp.c_proj.weight.T, block.mlp.c_proj.bias),
        }
        layers |= {f"layers.{index}.{name}": pair for name, pair in parts.items()}
    for name, (weight, bias) in layers.items():
        state |= {f"{name}.weight": weight, f"{name}.bias": bias}
    opt_config = transformers.AutoConfig.for_model(
        "opt",
        vocab_size=config.vocab_size,
        hidden_size=config.n_embd,
        ffn_dim=config.n_inner or 4 * config.n_embd,
        num_hidden_layers=config.n_layer,
        num_attention_heads=config.n_head,
        max_position_embeddings=config.n_positions,
        activation_function=config.activation_function,
    )
    opt = transformers.AutoModelForCausalLM.from_config(opt_config)
    opt.model.decoder.load_state_dict(state)
    return opt.eval()
