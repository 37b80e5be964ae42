"""Time greedy decoding with the KV cache."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from transformers.generation import BaseStreamer

from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import Timing, progress_bar, take_turns, using_threads

PROMPT_TOKENS = 16

# The tokens of one greedy continuation, and the seconds from the first to the last. The first comes from the
# prompt's pass, so N steps give N + 1 tokens.
Continuation = tuple[list[int], float]


@dataclass(frozen=True)
class Decoding:
    """One model's timed steps."""

    steps: int
    timing: Timing
    speedup: float  # over the first model's median in the same rounds
    agreed: int  # steps before its tokens first differ from the first model's

    def __str__(self) -> str:
        return self.timing.rates_text(self.steps)


class _Stopwatch(BaseStreamer):
    """A streamer that records when `generate` hands over the prompt, and then each token."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def put(self, value: torch.Tensor) -> None:
        self.times.append(time.perf_counter())

    def end(self) -> None:
        """The last token's time is already noted."""


@torch.inference_mode()
def continue_greedily(model: Any, prompt: torch.Tensor, steps: int, **options: Any) -> Continuation:
    """`generate` on one prompt (1, tokens). It does not stop at an end-of-text token."""
    stopwatch = _Stopwatch()
    output = model.generate(
        prompt,
        attention_mask=torch.ones_like(prompt),
        do_sample=False,
        num_beams=1,
        max_new_tokens=steps + 1,
        eos_token_id=None,
        use_cache=True,
        return_dict_in_generate=False,
        streamer=stopwatch,
        **options,
    )
    tokens = output[0, prompt.shape[1] :].tolist()
    if len(tokens) != steps + 1:
        raise ValueError(
            f"the model's generation settings stopped it after {len(tokens)} of {steps + 1} tokens"
        )
    return tokens, stopwatch.times[-1] - stopwatch.times[1]


def time_decoding(
    contenders: Mapping[str, Callable[[], Continuation]], rounds: int, **turns: Any
) -> dict[str, Decoding]:
    """Time contenders that continue the same prompt, taking turns. The first is the baseline."""
    tokens: dict[str, list[int]] = {}

    def seconds(name: str) -> float:
        tokens[name], elapsed = contenders[name]()
        return elapsed

    timings = take_turns({name: partial(seconds, name) for name in contenders}, rounds, **turns)
    first = next(iter(contenders))
    steps = len(tokens[first]) - 1
    return {
        name: Decoding(
            steps,
            timing,
            timings[first].median / timing.median,
            _shared_start(tokens[name][:steps], tokens[first][:steps]),
        )
        for name, timing in timings.items()
    }


def decode_models(
    models: Mapping[str, Any], prompt: torch.Tensor, steps: int, threads: int, rounds: int, progress: bool
) -> dict[str, Decoding]:
    contenders = {name: partial(continue_greedily, model, prompt, steps) for name, model in models.items()}
    with using_threads(threads), progress_bar(threads, (rounds + 1) * len(models), progress) as bar:
        return time_decoding(contenders, rounds, after_call=bar.update)


def _shared_start(tokens: Sequence[int], others: Sequence[int]) -> int:
    pairs = enumerate(zip(tokens, others, strict=True))
    return next((index for index, (token, other) in pairs if token != other), len(tokens))


def decodings_table(found: Iterable[tuple[str, int, Decoding]]) -> str:
    """A row for each model's name, thread count and timed steps."""
    header = ["Run", "Threads", "Tokens a second: median (range)", "Speed-up", "Tokens before any differs"]
    rows = [
        [name, threads, each, f"{each.speedup:.2f}x", f"{each.agreed} of {each.steps}"]
        for name, threads, each in found
    ]
    return markdown(header, rows)
