"""Load and copy the language models and text encoders that the benchmarks run."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import transformers
from torch import nn

from torchapprox.text.errors import one_line

GPT2 = "openai-community/gpt2"
DTYPES = ("auto", "float32", "bfloat16", "float16")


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
    """Raise unless the model is an exact causal language model or, with `encoders`, a text encoder."""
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


def shallow_copy(model: nn.Module) -> Any:
    """A copy of the model with its own modules and config, which shares the weights' memory."""
    shared = {id(weight): nn.Parameter(weight.data, weight.requires_grad) for weight in model.parameters()}
    return copy.deepcopy(model, shared)
