"""Reads a model and its tokenizer from a GGUF file, llama.cpp's format, through transformers."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import transformers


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
        raise ValueError(f"cannot read {source} as a GGUF model: {error}") from error


def read_config(source: str) -> Any:
    with _reading(source) as arguments:
        return transformers.AutoConfig.from_pretrained(**arguments)


def read_tokenizer(source: str) -> Any:
    """The file's tokenizer, with its chat template."""
    if not _has_tokenizer(source):
        raise ValueError(f"{source} has no tokenizer")
    with _reading(source) as arguments:
        return transformers.AutoTokenizer.from_pretrained(**arguments)


def save_tokenizer(source: str, folder: Path) -> None:
    if _has_tokenizer(source):
        read_tokenizer(source).save_pretrained(folder)
    else:
        warnings.warn(f"{source} has no tokenizer, so the converted model has none", stacklevel=2)


def _has_tokenizer(source: str) -> bool:
    return "tokenizer.ggml.tokens" in _open(source).fields


def _open(source: str) -> Any:
    with _reading(source):
        import gguf

        return gguf.GGUFReader(source)


def read_model(source: str, config: Any) -> Any:
    """The whole model in memory, with its weights unpacked to floats."""
    if config.architectures:
        model_class = getattr(transformers, config.architectures[0])
    elif config.is_encoder_decoder:
        model_class = transformers.AutoModelForSeq2SeqLM
    else:
        model_class = transformers.AutoModelForCausalLM
    with _reading(source) as arguments:
        model, loading = model_class.from_pretrained(
            arguments.pop("pretrained_model_name_or_path"),
            config=config,
            quantization_config=transformers.GgufConfig(dequantize=True),
            output_loading_info=True,
            **arguments,
        )
    if missing := sorted(loading["missing_keys"]):
        raise ValueError(
            f"{source} lacks {len(missing)} weights, such as {missing[0]}: "
            "if it is one part of a split file, merge the parts first"
        )
    if _rope_type(model.config) == "default" and _scales_rotary_embeddings(source):
        warnings.warn(
            f"{source} scales its rotary embeddings, which transformers does not read from GGUF: "
            "results will differ, most on long texts. Convert the original model if you can",
            stacklevel=2,
        )
    return model


def _scales_rotary_embeddings(source: str) -> bool:
    file = _open(source)
    kinds = {field.contents() for name, field in file.fields.items() if name.endswith(".rope.scaling.type")}
    has_factors = any(tensor.name.startswith(("rope_freqs", "rope_factors")) for tensor in file.tensors)
    return has_factors or bool(kinds - {"none"})


def _rope_type(config: Any) -> str | None:
    return (getattr(config, "rope_parameters", None) or {}).get("rope_type")
