"""The process that runs and times CTranslate2. It reads each job as a line of JSON, and answers with one."""

import json
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from studies.peers.turns import settle, typical_seconds


class Jobs:
    def __init__(self, folder: Path) -> None:
        import ctranslate2

        def loader(runtime: Any) -> Callable[[int], Any]:
            return cache(
                lambda threads: runtime(str(folder), compute_type="int8_float32", intra_threads=threads)
            )

        self.faster_whisper = cache(partial(_faster_whisper, folder))
        (vocabulary,) = folder.glob("*vocabulary.json")
        self.vocabulary = json.loads(vocabulary.read_text(encoding="utf-8"))
        self.generator, self.translator = loader(ctranslate2.Generator), loader(ctranslate2.Translator)
        self.whisper, self.storage = loader(ctranslate2.models.Whisper), ctranslate2.StorageView.from_array

    def logits(self, threads: int, ids: list[int], path: str) -> None:
        np.save(path, np.asarray(self.generator(threads).forward_batch([ids]))[0])

    def prefill(self, threads: int, ids: list[int]) -> float:
        """Time generating one token, which is the only way to make it compute the last logits alone."""
        generator, tokens = self.generator(threads), [self.vocabulary[index] for index in ids]

        def timed() -> float:
            start = time.perf_counter()
            generator.generate_batch([tokens], max_length=1, include_prompt_in_result=False)
            return time.perf_counter() - start

        return typical_seconds(timed)

    def decode(self, threads: int, ids: list[int], steps: int) -> tuple[list[int], float]:
        *start, last = (self.vocabulary[index] for index in ids)
        tokens, times = [], []

        def note(step: Any) -> None:
            times.append(time.perf_counter())
            tokens.append(step.token_id)

        self.generator(threads).generate_batch(
            [[last]],
            static_prompt=start,
            max_length=steps + 1,
            end_token=[],
            include_prompt_in_result=False,
            callback=note,
        )
        if len(tokens) != steps + 1:
            raise RuntimeError(f"CTranslate2 stopped after {len(tokens)} of {steps + 1} tokens")
        return tokens, times[-1] - times[0]

    def translate(
        self, threads: int, ids: list[int], prompt: list[int], steps: int, with_logits: bool, path: str
    ) -> None:
        translator, source = self.translator(threads), [self.vocabulary[index] for index in ids]
        start = time.perf_counter()
        (result,) = translator.translate_batch(
            [source],
            beam_size=1,
            max_input_length=0,
            min_decoding_length=steps,
            max_decoding_length=steps,
            return_logits_vocab=with_logits,
        )
        seconds = time.perf_counter() - start
        numbers = {token: index for index, token in enumerate(self.vocabulary)}
        _save(path, seconds, prompt, [numbers[token] for token in result.hypotheses[0]], steps, result.logits)

    def transcribe(
        self,
        threads: int,
        features: list[list[float]],
        prompt: list[int],
        steps: int,
        with_logits: bool,
        path: str,
    ) -> None:
        whisper, array = self.whisper(threads), np.array([features], dtype=np.float32)
        suppressed = [-1, self.vocabulary.index("<|endoftext|>")]  # -1 stands for the model's own list
        start = time.perf_counter()
        (result,) = whisper.generate(
            self.storage(array),
            [prompt],
            beam_size=1,
            max_length=max(2 * steps, steps + len(prompt) - 1),  # it allows new tokens half of this at most
            suppress_tokens=suppressed,
            return_logits_vocab=with_logits,
        )
        _save(path, time.perf_counter() - start, prompt, result.sequences_ids[0], steps, result.logits)

    def words(self, threads: int, sound: list[float], beams: int, tokenizer: str) -> tuple[list[Any], float]:
        whisper, samples = self.faster_whisper(threads, tokenizer), np.array(sound, dtype=np.float32)
        start = time.perf_counter()
        segments, _ = whisper.transcribe(samples, "en", beam_size=beams, temperature=0, word_timestamps=True)
        words = [(word.word, word.start, word.end) for segment in segments for word in segment.words]
        return words, time.perf_counter() - start


def _faster_whisper(folder: Path, threads: int, tokenizer: str) -> Any:
    from faster_whisper import WhisperModel

    files = {path.name: path.read_bytes() for path in folder.iterdir()} | {
        "tokenizer.json": tokenizer.encode()
    }
    return WhisperModel(str(folder), "cpu", compute_type="int8_float32", cpu_threads=threads, files=files)


def _save(
    path: str, seconds: float, prompt: list[int], tokens: list[int], steps: int, logits: list[Any]
) -> None:
    """Write an encoder-decoder's results. `logits` has a list of steps for each hypothesis, or is empty."""
    if len(tokens) != steps:
        raise RuntimeError(f"CTranslate2 generated {len(tokens)} tokens, not {steps}")
    values = [np.asarray(step).ravel() for hypothesis in logits for step in hypothesis]
    np.savez(path, seconds=seconds, tokens=prompt + tokens, logits=values)


def main() -> None:
    # CTranslate2 imports these if it can, for its converters. They take seconds, and load a second OpenMP.
    sys.modules.update(dict.fromkeys(["torch", "transformers"]))  # type: ignore[arg-type]
    jobs = Jobs(Path(sys.argv[1]))
    for line in sys.stdin:
        job, *arguments = json.loads(line)
        answer = getattr(jobs, job)(*arguments)
        settle()
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
