"""Reads a model and its tokenizer from a GGUF file, llama.cpp's format.

transformers unpacks the tensors, and drops in silence what it does not know. So the config is built here,
and a file is refused if it has a setting or a tensor that was not used.
"""

from torchapprox.checkpoints.gguf_source.reading import (
    is_gguf,
    read_config,
    read_model,
    read_tokenizer,
    save_tokenizer,
)

__all__ = ["is_gguf", "read_config", "read_model", "read_tokenizer", "save_tokenizer"]
