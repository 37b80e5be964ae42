"""Greedy decoding with the KV cache, where each step is bound by reading the weights."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch

from torchapprox.bench.compare import time_with_progress
from torchapprox.bench.tables import markdown


@torch.inference_mode()
def decoding_table(
    models: Mapping[str, Any], prompt: torch.Tensor, new_tokens: int, threads: Sequence[int], rounds: int
) -> str:
    """Time `generate`, prompt included, for each model. The first is the baseline."""
    generated = {}

    def generate(name: str) -> None:
        output = models[name].generate(
            prompt,
            attention_mask=torch.ones_like(prompt),
            do_sample=False,
            min_new_tokens=new_tokens,
            max_new_tokens=new_tokens,
            pad_token_id=0,
        )
        generated[name] = output[0, prompt.shape[1] :]

    baseline, rows = next(iter(models)), []
    for count in threads:
        timings = time_with_progress({name: partial(generate, name) for name in models}, count, rounds)
        for name, timing in timings.items():
            agreed = int((generated[name] == generated[baseline]).cumprod(0).sum())
            speedup = timings[baseline].median / timing.median
            cells = [f"{new_tokens / timing.median:.1f}", f"{speedup:.2f}x", f"{agreed} of {new_tokens}"]
            rows.append([name, count, timing, *cells])
    header = [
        "Model",
        "Threads",
        "ms: median (range)",
        "Tokens a second",
        "Speed-up",
        "Tokens before any differs",
    ]
    return markdown(header, rows)
