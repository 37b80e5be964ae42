"""Continuous batching: requests of mixed lengths through `generate_batch`, beside other ways to serve them.

A figure is the new tokens over a whole call's time, which includes reading the prompts and making the cache.
"""

import importlib.util
import math
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from studies.peers.entrants import Checkpoint
from studies.peers.on_llama_cpp import LlamaCpp, Settings
from studies.peers.turns import settle
from studies.serving import serve_on_llama_cpp
from transformers import ContinuousBatchingConfig, GenerationConfig

import torchapprox as ta
from torchapprox.bench import machine, models
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import interleaved, using_threads
from torchapprox.cli import arguments as types
from torchapprox.text import builtin_text, read_tokens

Tokens = list[list[int]]
PEERS = ["float32", "llama.cpp"]

parser = types.Parser(description=__doc__)
parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
parser.add_argument("--requests", type=types.count, default=32)
parser.add_argument("--shortest", type=types.count, default=16, help="tokens in the shortest prompt")
parser.add_argument("--longest", type=types.count, default=256, help="tokens in the longest prompt")
parser.add_argument("--tokens", type=types.count, default=64, help="new tokens for each request")
parser.add_argument("--threads", type=types.thread_count, nargs="+", default=[2])
parser.add_argument("--rounds", type=types.count, default=3)
parser.add_argument("--cache", type=Path, help="a folder that keeps llama.cpp's file between runs")
parser.add_argument(
    "--peers", nargs="*", choices=PEERS, default=PEERS, help="llama.cpp runs if it is installed"
)
arguments = parser.parse_args()


def mixed_prompts() -> Tokens:
    """Passages from random places in the built-in text. Their lengths rise by equal factors."""
    text = read_tokens(builtin_text(), models.load_tokenizer(arguments.model)).tolist()
    text *= math.ceil(2 * max(arguments.shortest, arguments.longest) / len(text))
    lengths = torch.logspace(
        math.log10(arguments.shortest), math.log10(arguments.longest), arguments.requests
    )
    starts = torch.randint(
        len(text) - round(lengths.max().item()), lengths.shape, generator=torch.manual_seed(0)
    )
    return [text[start : start + round(size)] for start, size in zip(starts, lengths.tolist(), strict=True)]


def in_turn(model: Any, prompts: Tokens, count: int) -> Tokens:
    options = {"max_new_tokens": count, "do_sample": False, "eos_token_id": None}
    given = (models.model_input(model, torch.tensor([prompt])) for prompt in prompts)
    return [model.generate(**each, **options)[0, -count:].tolist() for each in given]


def batched(model: Any, settings: ContinuousBatchingConfig | None, prompts: Tokens, count: int) -> Tokens:
    options = GenerationConfig(max_new_tokens=count, do_sample=False, eos_token_id=-1)
    results = model.generate_batch(prompts, options, settings).values()
    if errors := [result.error for result in results if result.error]:
        raise RuntimeError(errors[0])
    return [result.generated_tokens for result in results]


prompts, dense = mixed_prompts(), models.load_model(arguments.model)
patched = ta.patch(models.shallow_copy(dense))
# The dense model gets a small cache and short steps too. By default it would spend seconds filling memory.
pages = sum(math.ceil((len(prompt) + arguments.tokens) / 256) for prompt in prompts)
small = ContinuousBatchingConfig(page_size=256, num_blocks=math.ceil(1.2 * pages), max_batch_tokens=512)
OURS, ALONE, DENSE = "patched, generate_batch", "patched, generate in turn", "float32, generate_batch"
ways: dict[str, Callable[[Tokens, int], Tokens]] = {
    OURS: partial(batched, patched, None),
    ALONE: partial(in_turn, patched),
}
if "float32" in arguments.peers:
    ways[DENSE] = partial(batched, dense, small)
if "llama.cpp" in arguments.peers and importlib.util.find_spec("llama_cpp"):
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Checkpoint(dense, [], arguments.cache or Path(folder), arguments.model, "float32")
        ways["llama.cpp Q8_0, batched"] = partial(serve_on_llama_cpp, LlamaCpp(checkpoint, Settings()))

found: dict[str, Tokens] = {}
rows, total = [], arguments.requests * arguments.tokens


def serve(name: str) -> None:
    found[name] = ways[name](prompts, arguments.tokens)


def agreeing(name: str, other: str) -> str:
    if other not in found:
        return "not run"
    return f"{sum(a == b for a, b in zip(found[name], found[other], strict=True))} of {len(prompts)}"


for threads in arguments.threads:
    with using_threads(threads):
        for way in ways.values():
            way(prompts[:2], 2)
        calls = {name: partial(serve, name) for name in ways}
        timings = interleaved(calls, arguments.rounds, warmup=0, after_call=settle)
    for name, timing in timings.items():
        ratio = f"{timing.median / timings[OURS].median:.2f}×"
        rows.append(
            [name, threads, timing.rates_text(total), ratio, agreeing(name, ALONE), agreeing(name, DENSE)]
        )

print(
    f"{arguments.model}: {len(prompts)} prompts of {arguments.shortest} to {arguments.longest} tokens "
    f"({sum(map(len, prompts)):,} in all), and {arguments.tokens} greedy tokens for each.\n"
)
header = ["Way", "Threads", "Tokens a second", "Time over the first's", "Same as in turn", "Same as float32"]
print(markdown(header, rows) + "\n")
print(*machine.thread_warnings(arguments.threads), machine.hardware_line(), sep="\n")
