"""Long documents: speed and error with the 8-bit cache, and what beams and drafts cost."""

import argparse
import statistics
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from transformers import DynamicCache

import torchapprox as ta
from studies.jobs.supplies import patched_folder
from studies.peers import on_llama_cpp
from studies.peers.entrants import Checkpoint
from studies.peers.turns import settle
from torchapprox.bench import machine
from torchapprox.bench.models import load_model, load_tokenizer
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import Timing, seconds_of, take_turns, using_threads
from torchapprox.cli import arguments as types
from torchapprox.text import dataset_or_builtin_text, read_tokens

Reading = Callable[[torch.Tensor], tuple[float, float]]  # seconds for a prompt, and for a token after it

_SHORT, _SCORED, _DEPTHS, _DRAFTED = 128, 256, 10, 10
_LLAMA_SETTINGS: dict[str, dict[str, Any]] = {
    "plain": {"flash_attention": False},
    "flash": {},
    "flash-q8": {"cache": "Q8_0"},
}
_FACT, _QUESTION = "\nThe secret code of the vault is {}.\n", "\n\nThe secret code of the vault is"
_TO_EDIT = (
    "The river runs past the old mill and under a stone bridge. Farmers once brought their grain here by "
    "cart, and the miller kept a tenth of it as his pay. Today the wheel stands still, and the building is a "
    "museum that opens on Sundays. Visitors can see the stones, the sacks and the miller's account books."
)
_REQUESTS = {
    "editing a text": f'Replace "Sundays" with "Mondays" in this text and change nothing else:\n\n{_TO_EDIT}',
    "a free answer": "Explain in detail why the sky is blue and why sunsets are red.",
}


class _Study:
    """Each public method prints one table."""

    def __init__(self, flags: argparse.Namespace) -> None:
        self.flags, self.tokenizer = flags, load_tokenizer(flags.model)
        text = dataset_or_builtin_text(flags.dataset)
        tokens = read_tokens(text, self.tokenizer, flags.length + 4 * _SCORED)
        if len(tokens) < flags.length + 4 * _SCORED:
            raise ValueError(f"{text.name} has only {len(tokens):,} tokens")
        self.ids, self.calibration = tokens[None, : flags.length], tokens[None, flags.length :]

    @cached_property
    def checkpoint(self) -> Checkpoint:
        return Checkpoint(
            load_model(self.flags.model), [self.calibration], self.flags.cache, self.flags.model, "auto"
        )

    @cached_property
    def model(self) -> Any:
        return load_model(self.flags.patched or patched_folder(self.checkpoint), dtype="auto")

    def _caches(self) -> dict[str, Callable[[], Any]]:
        return {"8-bit cache": partial(ta.ApproxCache, self.model), "default cache": DynamicCache}

    def _step_seconds(self, ids: torch.Tensor, cache: Any, **options: Any) -> float:
        """Of a typical step of `generate`, whose cache lacks only the prompt's last token."""
        times: list[float] = []

        def clock(so_far: torch.Tensor, scores: Any) -> torch.Tensor:
            times.append(perf_counter())
            return torch.zeros(len(so_far), dtype=torch.bool)

        count = {"max_new_tokens": self.flags.steps + 1, "min_new_tokens": self.flags.steps + 1}
        self.model.generate(ids, cache=cache, do_sample=False, stopping_criteria=[clock], **count, **options)
        return statistics.median(after - before for before, after in pairwise(times))

    def _ours(self, new_cache: Callable[[], Any], ids: torch.Tensor) -> tuple[float, float]:
        cache = new_cache()
        seconds = seconds_of(partial(self.model, ids, cache=cache, logits_to_keep=1))
        cache.crop(-1)
        return seconds, self._step_seconds(ids, cache)

    def _peer(self, name: str) -> Reading:
        file_type, _, setting = name.partition(":")
        settings = on_llama_cpp.Settings(file_type=file_type, **_LLAMA_SETTINGS[setting])
        peer = on_llama_cpp.LlamaCpp(self.checkpoint, settings)

        def read(ids: torch.Tensor) -> tuple[float, float]:
            start = perf_counter()
            turn = peer.decode(ids, self.flags.steps)
            return perf_counter() - start, turn()[1] / self.flags.steps

        return read

    def speed(self) -> None:
        ways: dict[str, Reading] = {name: partial(self._ours, new) for name, new in self._caches().items()}
        ways |= {f"llama.cpp {name}": self._peer(name) for name in self.flags.llama}
        rates: dict[tuple[str, int], list[tuple[float, float]]] = {}
        for read in ways.values():
            read(self.ids[:, :16])
        for _ in range(self.flags.rounds):
            for name, read in ways.items():
                for length in (min(_SHORT, self.flags.length), self.flags.length):
                    settle()
                    prompt, step = read(self.ids[:, :length])
                    rates.setdefault((name, length), []).append((length / prompt, 1 / step))
        rows = [
            [name, f"{length:,}", *map(_spread, zip(*found, strict=True))]
            for (name, length), found in rates.items()
        ]
        print(markdown(["Way", "Tokens", "Prefill, tokens a second", "Decoding, tokens a second"], rows))

    def error(self) -> None:
        def scores(model: Any, cache: Any) -> torch.Tensor:
            return model(self.ids, cache=cache, logits_to_keep=_SCORED).logits[0].float().log_softmax(1)

        exact, rows = scores(self.checkpoint.model, None), []
        for name, new_cache in self._caches().items():
            divergence = (exact.exp() * (exact - scores(self.model, cache := new_cache()))).sum(1).mean()
            held = sum(part.nbytes for layer in cache.layers for part in layer.buffer.parts)
            rows.append([name, f"{divergence:.5f}", f"{held / 1e6:,.0f}"])
        print(markdown(["Way", f"KL over the last {_SCORED} tokens", "Cache, MB"], rows))

    def fact(self) -> None:
        """Float32 is slow, so it reads the document only if the 8-bit cache misses the fact somewhere."""
        rows = [["8-bit cache", self._facts_found(self.model, ta.ApproxCache(self.model))]]
        if rows[0][1] != f"{_DEPTHS} of {_DEPTHS}":
            rows.append(["float32", self._facts_found(self.checkpoint.model, DynamicCache())])
        print(markdown(["Way", "Depths at which a planted fact is found"], rows))

    def _facts_found(self, model: Any, cache: Any) -> str:
        found, encode = 0, partial(self.tokenizer.encode, add_special_tokens=False, return_tensors="pt")
        for depth in reversed(range(_DEPTHS)):  # so that the text before each is in the cache
            at, code = self.flags.length * depth // _DEPTHS, str(10_000 + (depth + 1) * 7_919)
            ids = torch.cat(
                [self.ids[:, :at], encode(_FACT.format(code)), self.ids[:, at:], encode(_QUESTION)], 1
            )
            cache.crop(min(at - cache.get_seq_length(), 0))
            answer = model.generate(ids, cache=cache, max_new_tokens=8, do_sample=False)[0, ids.shape[1] :]
            found += code in self.tokenizer.decode(answer)
        return f"{found} of {_DEPTHS}"

    def rows(self) -> None:
        def step(count: int) -> float:
            seconds = seconds_of(partial(self.model, self.ids[:, _SHORT : _SHORT + count], cache=cache))
            cache.crop(-count)
            return seconds

        cache = self.model(self.ids[:, :_SHORT]).cache
        self._compare(
            {f"a step of {count}": partial(step, count) for count in (1, 4, 8, 16)}, 5 * self.flags.rounds
        )

    def beams(self) -> None:
        ids = self.ids[:, : self.flags.length // 2]

        def token(cache: Any, count: int) -> float:
            cache.batch_repeat_interleave(count)
            seconds = self._step_seconds(ids, cache, num_beams=count)
            cache.crop(ids.shape[1] - 1 - cache.get_seq_length())
            cache.batch_select_indices(torch.tensor([0]))
            return seconds

        for name, new_cache in self._caches().items():
            self.model(ids[:, :-1], cache=(cache := new_cache()), logits_to_keep=1)
            label = f"a token after {ids.shape[1]:,}, {name}, num_beams="
            self._compare(
                {f"{label}{count}": partial(token, cache, count) for count in (1, 4)}, self.flags.rounds
            )

    def drafts(self) -> None:
        ways: dict[str, dict[str, Any]] = {
            "plain": {},
            "prompt lookup": {"prompt_lookup_num_tokens": _DRAFTED},
        }
        if self.flags.assistant:
            ways["an assistant"] = {"assistant_model": load_model(self.flags.assistant, dtype="auto")}

        def answer(prompt: Any, options: dict[str, Any], answers: set[Any]) -> float:
            start = perf_counter()
            tokens = self.model.generate(
                **prompt, max_new_tokens=4 * self.flags.steps, do_sample=False, **options
            )
            answers.add(tuple(tokens[0].tolist()))
            return perf_counter() - start

        for task, request in _REQUESTS.items():
            answers: set[Any] = set()
            chat = [{"role": "user", "content": request}]
            prompt = self.tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt")
            turns = {
                f"{task}, {name}": partial(answer, prompt, options, answers) for name, options in ways.items()
            }
            self._compare(turns, self.flags.rounds)
            print("Every way gave the same tokens." if len(answers) == 1 else "The ways' tokens DIFFER.")

    def _compare(self, turns: Mapping[str, Callable[[], float]], rounds: int) -> None:
        timings: dict[str, Timing] = take_turns(turns, rounds, warmup=0, after_call=settle)
        first = next(iter(timings.values())).median
        rows = [[name, timing, f"{timing.median / first:.2f}×"] for name, timing in timings.items()]
        print(markdown(["Way", "ms", "Time over the first's"], rows))


def _spread(values: Sequence[float]) -> str:
    middle = f"{statistics.median(values):,.1f}"
    return f"{middle} ({min(values):,.1f}-{max(values):,.1f})" if len(values) > 1 else middle


PARTS = ("speed", "error", "fact", "rows", "beams", "drafts")


def main(argv: Sequence[str]) -> None:
    parser = types.Parser(prog="bench_jobs.py long", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="the tables to print")
    add("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="the dense model")
    add("--patched", metavar="FOLDER", help="a conversion of it; by default it is patched at 8 bits")
    add("--assistant", metavar="FOLDER", help="a smaller patched model, for drafts")
    peers = [f"{file}:{setting}" for file in ("Q8_0", "Q4_0", "Q4_K_M") for setting in _LLAMA_SETTINGS]
    add("--llama", nargs="+", choices=peers, default=[], help="llama.cpp's files and settings, for speed")
    add("--length", type=types.whole_number(2 * _SHORT), default=4096, help="tokens of the document")
    add(
        "--steps",
        type=types.count,
        default=24,
        help="tokens that are decoded; drafts take four times as many",
    )
    add("--rounds", type=types.count, default=3, help="turns that each way takes")
    add("--threads", type=types.count, default=2)
    add("--dataset", help="a file or data set, in place of Python's own prose")
    add("--cache", type=Path, default=Path("build/peers"), help="keeps patched and converted models")
    flags = parser.parse_args(argv)
    with using_threads(flags.threads), torch.no_grad():
        study = _Study(flags)
        for part in flags.parts:
            getattr(study, part)()
            print(flush=True)
    print(machine.hardware_line())
