"""CTranslate2 in int8_float32. It reads its environment variables once, so each setting has a process."""

import json
import os
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch

from studies.peers.entrants import Checkpoint
from studies.peers.roster import Contender
from torchapprox.bench.decoding import Continuation
from torchapprox.bench.generation import generate
from torchapprox.bench.models import load_model, load_tokenizer
from torchapprox.bench.scoring import block_rows

_SCRIPTS = Path(__file__).resolve().parents[2]


class _Process:
    """A converted model, and the worker process that runs it."""

    def __init__(self, checkpoint: Checkpoint, switches: Mapping[str, str]) -> None:
        from ctranslate2.converters import TransformersConverter

        def write(path: Path) -> None:
            converter = TransformersConverter(checkpoint.name, trust_remote_code=False)
            # Its own loading would accept a pickle. It destroys the model, so it gets a fresh one.
            converter.load_model = lambda *_, **__: load_model(checkpoint.name, dtype="auto")
            converter.convert(str(path), quantization="int8_float32")

        folder = checkpoint.converted("ctranslate2", ["ctranslate2"], write, calibrated=False).absolute()
        self.size = (folder / "model.bin").stat().st_size
        self.worker = subprocess.Popen(
            [sys.executable, "-m", "studies.peers.ctranslate2_worker", str(folder)],
            cwd=_SCRIPTS,
            env={**os.environ, **switches},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        weakref.finalize(self, self.worker.communicate)  # closing its input makes it exit

    def _ask(self, job: str, batch: torch.Tensor, *more: object) -> Any:
        assert self.worker.stdin and self.worker.stdout
        request = [job, torch.get_num_threads(), batch[0].tolist(), *more]
        print(json.dumps(request), file=self.worker.stdin, flush=True)
        if not (answer := self.worker.stdout.readline()):
            raise RuntimeError(f"CTranslate2's process ended with status {self.worker.wait()}")
        return json.loads(answer)


class CTranslate2Decoder(_Process):
    def logits(self, ids: torch.Tensor) -> Iterable[torch.Tensor]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "logits.npy")
            self._ask("logits", ids, str(path))
            logits = torch.from_numpy(np.load(path))
        return logits.split(block_rows(logits.shape[1]))

    def prefill(self, ids: torch.Tensor) -> Callable[[], float]:
        return partial(self._ask, "prefill", ids)

    def decode(self, prompt: torch.Tensor, steps: int) -> Callable[[], Continuation]:
        # CTranslate2 caches the prompt's state, so only each thread count's first turn reads it, untimed.
        return partial(self._ask, "decode", prompt, steps)


class CTranslate2Generator(_Process):
    def __init__(self, checkpoint: Checkpoint, switches: Mapping[str, str]) -> None:
        super().__init__(checkpoint, switches)
        self.model = checkpoint.model
        self._prompt: list[int] | None = None

    def seconds(self, inputs: torch.Tensor, steps: int) -> float:
        return self._generate(inputs, steps, with_logits=False)["seconds"].item()

    def trace(self, inputs: torch.Tensor, steps: int) -> tuple[torch.Tensor, torch.Tensor]:
        found = self._generate(inputs, steps, with_logits=True)
        return found["tokens"][None], found["logits"][None]

    def _generate(self, inputs: torch.Tensor, steps: int, with_logits: bool) -> dict[str, torch.Tensor]:
        if self._prompt is None:  # the tokens that transformers starts the decoder with
            self._prompt = generate(self.model, inputs, 1).sequences[0, :-1].tolist()
        job = "transcribe" if inputs.is_floating_point() else "translate"
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "found.npz")
            self._ask(job, inputs, self._prompt, steps, with_logits, str(path))
            with np.load(path) as found:
                return {name: torch.from_numpy(values) for name, values in found.items()}


class FasterWhisper(_Process):
    def __init__(self, checkpoint: Checkpoint, switches: Mapping[str, str]) -> None:
        metadata.version("faster-whisper")  # raises here, and not in the worker, if it is not installed
        super().__init__(checkpoint, switches)
        self.tokenizer = load_tokenizer(checkpoint.name).backend_tokenizer.to_str()

    def words(self, sound: np.ndarray, beams: int) -> tuple[list[Any], float]:
        """Each word of English speech with its start and end, and the seconds that finding them took."""
        return self._ask("words", torch.from_numpy(sound)[None], beams, self.tokenizer)


def ctranslate2_contenders(runtime: Callable[..., Any]) -> dict[str, Contender[Any]]:
    """One of the classes above, in each setting that may be the quickest."""
    settings = {"onednn": ("without MKL", 0, 0), "mkl": ("MKL", 1, 0), "packed": ("MKL, packed", 1, 1)}
    return {
        f"ctranslate2:{key}": Contender(
            f"CTranslate2 int8, {label}",
            partial(runtime, switches={"CT2_USE_MKL": str(mkl), "CT2_PACKED_GEMM": str(packed)}),
        )
        for key, (label, mkl, packed) in settings.items()
    }
