"""The sizes that a benchmark accepts, checked before any weights are loaded."""

from typing import Any

import psutil

DEFAULT_CONTEXT = 1024
MAX_BATCH = 1024
MAX_BATCH_TOKENS = 1 << 17
MAX_THREADS = 256

# A stock block holds about four tensors of its feed-forward width, itself four times the model's, in float32.
_ACTIVATION_BYTES_PER_CHANNEL = 4 * 4 * 4


def choose_context(config: Any, asked: int | None, default: int = DEFAULT_CONTEXT) -> int:
    """`asked`, if the model can take it; otherwise `default` or the model's longest, whichever is less."""
    settings = config.get_text_config()
    longest = getattr(settings, "max_position_embeddings", None) or getattr(settings, "max_seq_len", None)
    if asked is None:
        return min(default, longest or default)
    if longest and asked > longest:
        raise ValueError(f"--context {asked} is longer than the model's {longest} positions")
    return asked


def check_batch(config: Any, batch: int, context: int) -> None:
    tokens = batch * context
    asked = f"--batch {batch} with --context {context} is {tokens:,} tokens at once"
    if tokens > MAX_BATCH_TOKENS:
        raise ValueError(f"{asked}; the limit is {MAX_BATCH_TOKENS:,}")
    needed = tokens * getattr(config.get_text_config(), "hidden_size", 0) * _ACTIVATION_BYTES_PER_CHANNEL
    memory = psutil.virtual_memory().total
    if needed > memory:
        raise ValueError(
            f"{asked}, which need about {needed / 1e9:.0f} GB; this machine has {memory / 1e9:.0f}"
        )
