"""Loads a GGUF file's config, tokenizer and model."""

import copy
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import transformers

from torchapprox.checkpoints.gguf_source import tensors, tokens
from torchapprox.checkpoints.gguf_source.architectures import build_config
from torchapprox.checkpoints.gguf_source.header import Header


def is_gguf(source: str) -> bool:
    """Whether `source` is named as a GGUF file, or is a file that starts as one."""
    path = Path(source)
    if not path.is_file():
        return path.suffix.lower() == ".gguf" and not path.is_dir()
    with path.open("rb") as file:
        return path.suffix.lower() == ".gguf" or file.read(4) == b"GGUF"


@contextmanager
def _reading(source: str) -> Iterator[dict[str, Any]]:
    """Gives `from_pretrained`'s arguments. They name a new folder, so the file's neighbours are not read."""
    if not Path(source).is_file():
        raise FileNotFoundError(f"cannot load the model {source}: there is no such file")
    try:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(source).absolute()
            if file.suffix != ".gguf":  # transformers would take it for a pickle
                file = Path(folder, "model.gguf")
                file.symlink_to(Path(source).absolute())
            yield {
                "pretrained_model_name_or_path": folder,
                "gguf_file": str(file),
                "trust_remote_code": False,
            }
    except ImportError as error:
        raise ValueError(f"cannot read {source} without the gguf package: pip install gguf") from error
    except MemoryError:
        raise
    except Exception as error:  # a damaged file raises whatever numpy or struct does
        raise ValueError(f"cannot read {source} as a GGUF model: {' '.join(str(error).split())}") from error


def read_config(source: str) -> Any:
    with _reading(source):
        header = Header(source)
        if header.value("split.count", 1) > 1:
            raise ValueError("it is one part of a split file: merge the parts with llama-gguf-split")
        if (kind := header.value("general.type", "model")) != "model":
            raise ValueError(f"its general.type is {kind}")
        return build_config(header)


def read_tokenizer(source: str) -> Any:
    """The file's tokenizer, with its chat templates."""
    if (tokenizer := _tokenizer(source)) is None:
        raise ValueError(f"{source} has no tokenizer")
    return tokenizer


def save_tokenizer(source: str, folder: Path) -> None:
    if (tokenizer := _tokenizer(source)) is None:
        warnings.warn(f"{source} has no tokenizer, so the converted model has none", stacklevel=2)
    else:
        tokenizer.save_pretrained(folder)


def _tokenizer(source: str) -> Any:
    with _reading(source) as arguments:
        header = Header(source)
        if not header.has_key("tokenizer.ggml.tokens"):
            return None
        # AutoTokenizer would build a config, and fails on some of Gemma 4's.
        tokenizer = transformers.TokenizersBackend.from_pretrained(**arguments)
        tokens.complete_tokenizer(header, tokenizer)
        return tokenizer


def read_model(source: str, config: Any) -> Any:
    """The whole model in memory, with its weights unpacked to floats."""
    if config.architectures:
        model_class = getattr(transformers, config.architectures[0])
    elif config.is_encoder_decoder:
        model_class = transformers.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING[type(config)]
    else:
        model_class = transformers.MODEL_FOR_CAUSAL_LM_MAPPING[type(config)]
    with _reading(source) as arguments:
        header = Header(source)
        with torch.device("meta"):
            tensors.check(header, model_class(copy.deepcopy(config)))
        model, loading = model_class.from_pretrained(
            arguments.pop("pretrained_model_name_or_path"),
            config=config,
            quantization_config=transformers.GgufConfig(dequantize=True),
            output_loading_info=True,
            **arguments,
        )
        tensors.fill(header, model, loading["missing_keys"])
        if model.can_generate():
            tokens.complete_generation_config(header, model.generation_config, config.vocab_size)
    if header.has_media:
        warnings.warn(
            f"{source} also reads images or sound. The converted model reads only text", stacklevel=2
        )
    return model
