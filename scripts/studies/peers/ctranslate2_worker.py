"""The process that runs and times CTranslate2. It reads each job as a line of JSON, and answers with one."""

import json
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from studies.peers.turns import settle, typical_seconds


class Jobs:
    def __init__(self, folder: Path) -> None:
        import ctranslate2

        self.vocabulary = json.loads((folder / "vocabulary.json").read_text(encoding="utf-8"))
        self.generator = cache(
            lambda threads: ctranslate2.Generator(
                str(folder), compute_type="int8_float32", intra_threads=threads
            )
        )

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
