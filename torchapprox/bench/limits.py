"""The sizes that a benchmark accepts, checked before any weights are loaded."""

from typing import Any

import torch
import transformers

from torchapprox.bench.models import is_encoder
from torchapprox.resources import total_memory

DEFAULT_CONTEXT = 1024
MAX_BATCH = 1024
MAX_BATCH_TOKENS = 1 << 17
MAX_THREADS = 256
MAX_LOGITS = 1 << 28  # an encoder-decoder's logits for one batch are held all at once

_LONGEST_DECODER_PROMPT = 4  # Whisper's

# A stock block holds about four tensors of its feed-forward width, itself four times the model's, in float32.
_ACTIVATION_BYTES_PER_CHANNEL = 4 * 4 * 4


def positions(config: Any) -> int | None:
    """The most tokens that the model takes, if it has a limit."""
    settings = config.get_text_config()
    longest = getattr(settings, "max_position_embeddings", None) or getattr(settings, "max_seq_len", None)
    if longest and is_encoder(config):
        # RoBERTa and its kin start counting positions after the padding index. Only the model shows that.
        with torch.device("meta"):
            embeddings = getattr(transformers.AutoModel.from_config(config), "embeddings", None)
        padding = getattr(getattr(embeddings, "position_embeddings", None), "padding_idx", None)
        return longest if padding is None else longest - padding - 1
    return longest


def check_length(config: Any, tokens: int, asked: str) -> None:
    if (longest := positions(config)) and tokens > longest:
        raise ValueError(f"{asked} is longer than the model's {longest} positions")


def check_decoding(config: Any, prompt: int, steps: int) -> None:
    if is_encoder(config):
        raise ValueError(f"--decode needs a causal language model, and {config.model_type} is a text encoder")
    check_length(
        config, prompt + steps + 1, f"--decode {steps} after a prompt of {prompt} and its next token"
    )


def check_generation(config: Any, batch: int, steps: int) -> None:
    """Raise unless an encoder-decoder can generate `steps` tokens for a batch, and they can be scored."""
    longest = getattr(config, "max_target_positions", None) or positions(config)
    if longest and steps > (most := longest - _LONGEST_DECODER_PROMPT):
        raise ValueError(f"--decode {steps} is too long: the decoder's {longest} positions allow {most}")
    if (logits := batch * steps * config.get_text_config(decoder=True).vocab_size) > MAX_LOGITS:
        raise ValueError(
            f"--batch {batch} with --decode {steps} is {logits:,} logits; the limit is {MAX_LOGITS:,}"
        )


def choose_context(config: Any, asked: int | None, default: int = DEFAULT_CONTEXT) -> int:
    """`asked`, if the model can take it; otherwise `default` or the model's longest, whichever is less."""
    if asked is None:
        return min(default, positions(config) or default)
    check_length(config, asked, f"--context {asked}")
    return asked


def check_batch(config: Any, batch: int, context: int) -> None:
    tokens = batch * context
    asked = f"--batch {batch} of {context:,} tokens each is {tokens:,} tokens at once"
    if tokens > MAX_BATCH_TOKENS:
        raise ValueError(f"{asked}; the limit is {MAX_BATCH_TOKENS:,}")
    needed = tokens * getattr(config.get_text_config(), "hidden_size", 0) * _ACTIVATION_BYTES_PER_CHANNEL
    memory = total_memory()
    if needed > memory:
        raise ValueError(
            f"{asked}, which need about {needed / 1e9:.0f} GB; this machine has {memory / 1e9:.0f}"
        )
