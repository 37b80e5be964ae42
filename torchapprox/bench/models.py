"""Load, build and copy the language models and text encoders that the benchmarks run."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn

from torchapprox.bench.tables import one_line

GPT2 = "openai-community/gpt2"
DTYPES = ("auto", "float32", "bfloat16", "float16")

_OPT = {"model_type": "opt", "vocab_size": 50272, "max_position_embeddings": 2048}
_NEO = {"model_type": "gpt_neo", "vocab_size": 50257, "max_position_embeddings": 2048}

# The paper's models, for building with random weights where their checkpoints cannot be had.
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


@contextmanager
def _loading(what: str, name: str) -> Iterator[None]:
    if not Path(name).is_dir() and (Path(name).exists() or name.startswith((".", "/", "~"))):
        raise ValueError(f"cannot load the {what} {name}: there is no such folder")
    try:
        yield
    except Exception as error:  # the hub, safetensors and tokenizers each raise types of their own
        hint = " For a .bin checkpoint, pass --allow-pickle." * ("model.safetensors" in str(error))
        raise ValueError(f"cannot load the {what} {name}: {one_line(error)}{hint}") from error


def load_config(name: str) -> Any:
    """The config of a hub model or a folder, which gives its limits before its weights are read."""
    with _loading("model", name):
        return transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)


def is_encoder(config: Any) -> bool:
    """Whether the model reads text both ways, as BERT does."""
    decodes = config.is_encoder_decoder or getattr(config, "is_decoder", False)
    return type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING and not decodes


def check_scorable(config: Any, name: str, *, encoders: bool = False) -> None:
    """Perplexity needs a causal model, and any error an exact one."""
    causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING and not config.is_encoder_decoder
    if not (encoders if is_encoder(config) else causal):
        wanted = "a causal language model" + " or a text encoder" * encoders
        raise ValueError(f"{name} is a {config.model_type} model, not {wanted}")
    if getattr(config, "quantization_config", None):
        raise ValueError(
            f"{name} is already approximated or quantized: give the exact model that it came from"
        )


def load_tokenizer(name: str) -> Any:
    with _loading("tokenizer of", name):
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
        # Given a folder without tokenizer files, transformers builds one that knows only its special tokens.
        if len(tokenizer) <= len(tokenizer.all_special_tokens):
            raise ValueError("it has no tokenizer files")
    return tokenizer


def load_model(name: str, *, allow_pickle: bool = False, dtype: str = "float32") -> Any:
    """A causal language model, or an encoder without its task's head, in one of `DTYPES`.

    The default is float32, because 16-bit weights make a slow baseline on most processors.
    """
    encoder = is_encoder(load_config(name))
    with _loading("model", name):
        loader: Any = transformers.AutoModel if encoder else transformers.AutoModelForCausalLM
        model, loading = loader.from_pretrained(
            name,
            dtype=dtype,
            use_safetensors=None if allow_pickle else True,
            trust_remote_code=False,
            output_loading_info=True,
        )
        # A masked language model is saved without the pooler, on which the hidden states do not depend.
        if missing := sorted(key for key in loading["missing_keys"] if not key.startswith("pooler.")):
            raise ValueError(f"its checkpoint lacks {len(missing)} weights, such as {missing[0]}")
    return model.eval()


def dtype_name(model: Any) -> str:
    return str(model.dtype).removeprefix("torch.")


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
            # It does not scale its attention scores. Training does; random weights would magnify any error.
            for block in model.transformer.h:
                block.attn.attention.q_proj.weight /= math.sqrt(config.hidden_size // config.num_heads)
    return model.eval()


def shallow_copy(model: nn.Module) -> Any:
    """A second model, with its own modules and config, on the same weights in memory."""
    shared = {id(weight): nn.Parameter(weight.data, weight.requires_grad) for weight in model.parameters()}
    return copy.deepcopy(model, shared)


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
