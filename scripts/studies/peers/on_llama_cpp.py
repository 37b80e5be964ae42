"""llama.cpp, called through its C interface, so that no tokenizer, sampler or Python wrapper is timed."""

import time
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from studies.peers.entrants import Checkpoint
from studies.peers.gguf_quantize import gguf_path, import_llama_cpp
from studies.peers.turns import typical_seconds
from torchapprox.bench.decoding import Continuation
from torchapprox.bench.scoring import block_rows
from torchapprox.bench.timing import seconds_of


@dataclass(frozen=True)
class Settings:
    flash_attention: bool = True
    cache: str = "F16"  # ggml's name for the type of the keys and values
    micro_batch: int = 512  # tokens of a prompt that it runs at once
    file_type: str = "Q8_0"


class _Weights:
    """A loaded file. llama.cpp copies 4-bit weights into a layout of its own, so settings share one load."""

    def __init__(self, library: Any, path: Path) -> None:
        options = library.llama_model_default_params()
        options.n_gpu_layers = 0
        self.handle = library.llama_model_load_from_file(bytes(path), options)
        if not self.handle:
            raise RuntimeError(f"llama.cpp cannot load {path}")
        weakref.finalize(self, library.llama_model_free, self.handle)


_loaded: weakref.WeakValueDictionary[Path, _Weights] = weakref.WeakValueDictionary()


class LlamaCpp:
    """A `Decoder` on llama.cpp."""

    def __init__(self, checkpoint: Checkpoint, settings: Settings) -> None:
        self.library, self.settings = import_llama_cpp(), settings
        self.vocabulary = checkpoint.model.config.vocab_size
        path = gguf_path(checkpoint, settings.file_type)
        self.size = path.stat().st_size
        self.weights = _loaded[path] = _loaded.get(path) or _Weights(self.library, path)

    def logits(self, ids: torch.Tensor) -> Iterable[torch.Tensor]:
        logits = _Context(self, ids.numel()).read(ids[0].tolist(), 0, outputs=ids.numel())
        return logits.split(block_rows(self.vocabulary))

    def prefill(self, ids: torch.Tensor) -> Callable[[], float]:
        context = _Context(self, ids.numel())
        return partial(typical_seconds, partial(seconds_of, partial(context.read, ids[0].tolist(), 0)))

    def decode(self, prompt: torch.Tensor, steps: int) -> Callable[[], Continuation]:
        *start, last = prompt[0].tolist()
        context = _Context(self, prompt.numel() + steps)
        context.read(start, 0)

        def turn() -> Continuation:
            tokens, times = [last], []
            for position in range(len(start), len(start) + steps + 1):
                context.submit(tokens[-1:], position, outputs=1)
                tokens.append(int(context.outputs(1).argmax()))
                times.append(time.perf_counter())
            return tokens[1:], times[-1] - times[0]

        return turn


class _Context:
    """A cache for one sequence of up to `length` tokens."""

    def __init__(self, owner: LlamaCpp, length: int) -> None:
        self.owner, library, settings = owner, owner.library, owner.settings
        options = library.llama_context_default_params()
        options.n_ctx = options.n_batch = length
        options.n_ubatch = min(settings.micro_batch, length)
        options.flash_attn_type = int(settings.flash_attention)
        options.type_k = options.type_v = getattr(library, f"GGML_TYPE_{settings.cache}")
        self.handle = library.llama_init_from_model(owner.weights.handle, options)
        if not self.handle:
            raise RuntimeError(f"llama.cpp cannot make a context of {length} tokens with {settings}")
        self.batch: Any = library.llama_batch_init(length, 0, 1)
        weakref.finalize(self, library.llama_free, self.handle)
        weakref.finalize(self, library.llama_batch_free, self.batch)

    def read(self, tokens: list[int], position: int, outputs: int = 1) -> torch.Tensor:
        self.submit(tokens, position, outputs)
        return torch.tensor(self.outputs(outputs))

    def submit(self, tokens: list[int], position: int, outputs: int) -> None:
        """Run `tokens` from `position`, in place of what the cache held there. The last few get logits."""
        library, batch, threads = self.owner.library, self.batch, torch.get_num_threads()
        library.llama_set_n_threads(self.handle, threads, threads)
        library.llama_memory_seq_rm(library.llama_get_memory(self.handle), 0, position, -1)
        batch.n_tokens = len(tokens)
        for index, token in enumerate(tokens):
            batch.token[index], batch.pos[index] = token, position + index
            batch.n_seq_id[index], batch.seq_id[index][0] = 1, 0
            batch.logits[index] = index >= len(tokens) - outputs
        if status := library.llama_decode(self.handle, batch):
            raise RuntimeError(f"llama_decode failed with status {status}")

    def outputs(self, count: int) -> np.ndarray:
        """A view of the logits, which lasts until the next `submit`."""
        logits = self.owner.library.llama_get_logits(self.handle)
        return np.ctypeslib.as_array(logits, (count, self.owner.vocabulary))
