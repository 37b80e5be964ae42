"""The contests between whole models: prefill, greedy decoding and encoding.

Which setting of a peer is quickest depends on the processor and the work, so each likely setting is a
contender of its own. A label is the runtime or file, and then the setting after a comma.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch

from studies.peers import entrants, on_llama_cpp, onnx_encoder
from studies.peers.entrants import Decoder, SizedEncoder
from studies.peers.on_ctranslate2 import CTranslate2Decoder, ctranslate2_contenders
from studies.peers.results import OURS, Result
from studies.peers.roster import Contender, announce
from studies.peers.turns import settle, typical_seconds
from torchapprox.bench.decoding import time_decoding
from torchapprox.bench.encoders import Encoder, deviations
from torchapprox.bench.scoring import Score, score_batch, total_scores
from torchapprox.bench.timing import Timing, seconds_of, take_turns, using_threads

STOCK = "stock float32"
BROKEN_KL = 1.0  # nats; a wrong conversion, or int8 arithmetic that fails on the model, goes far above this

_WARMUP_TOKENS = 16


def _llama_cpp(peer: str, file_type: str) -> dict[str, Contender[Decoder]]:
    """One file of llama.cpp's, in each of its settings."""
    settings = partial(on_llama_cpp.Settings, file_type=file_type)
    variants = {
        "flash": ("flash attention", settings()),
        "flash-q8": ("flash attention, Q8_0 cache", settings(cache="Q8_0")),
        "flash-128": ("flash attention, 128 at once", settings(micro_batch=128)),
        "plain": ("plain attention", settings(flash_attention=False)),
        "plain-128": ("plain attention, 128 at once", settings(flash_attention=False, micro_batch=128)),
    }
    return {
        f"{peer}:{key}": Contender(
            f"llama.cpp {file_type}, {label}", partial(on_llama_cpp.LlamaCpp, settings=variant)
        )
        for key, (label, variant) in variants.items()
    }


def _onnxruntime(label: str, settings: onnx_encoder.Settings) -> Contender[SizedEncoder]:
    build = partial(onnx_encoder.onnxruntime_encoder, settings=settings)
    return Contender(f"ONNX Runtime int8, {label}", build)


DECODERS: dict[str, Contender[Decoder]] = {
    "stock": Contender(STOCK, entrants.stock_decoder),
    **_llama_cpp("llama.cpp", "Q8_0"),
    **_llama_cpp("llama.cpp-q4_k_m", "Q4_K_M"),
    **_llama_cpp("llama.cpp-q4_0", "Q4_0"),
    **ctranslate2_contenders(CTranslate2Decoder),
    "linear-only": Contender(f"{OURS}, approximation only", partial(entrants.patched_decoder, fuse=False)),
    "default": Contender(OURS, partial(entrants.patched_decoder, fuse=True)),
    **{
        f"bits:{bits}": Contender(f"{OURS} {bits}-bit", partial(entrants.patched_decoder, bits=bits))
        for bits in (5, 4)
    },
}

ENCODERS: dict[str, Contender[SizedEncoder]] = {
    "stock": Contender(STOCK, entrants.stock_encoder),
    **{f"onnxruntime:{key}": _onnxruntime(*each) for key, each in onnx_encoder.SETTINGS.items()},
    "linear-only": Contender(f"{OURS}, approximation only", partial(entrants.patched_encoder, fuse=False)),
    "default": Contender(OURS, partial(entrants.patched_encoder, fuse=True)),
}


@dataclass(frozen=True)
class Schedule:
    threads: Sequence[int]
    rounds: int
    budget: float = math.inf  # seconds for one case on one thread count


@torch.inference_mode()
def score(
    reference: Decoder, decoders: Mapping[str, Decoder], batches: Sequence[torch.Tensor]
) -> dict[str, Score]:
    announce("scoring")
    predictors = {label: decoder.logits for label, decoder in {STOCK: reference, **decoders}.items()}
    return total_scores(score_batch(predictors, ids) for ids in batches)


@torch.inference_mode()
def prefill(
    decoders: Mapping[str, Decoder], scores: Mapping[str, Score], ids: torch.Tensor, schedule: Schedule
) -> Iterator[Result]:
    case = f"{ids.numel():,} tokens"
    turns = {label: decoder.prefill(ids) for label, decoder in decoders.items()}
    for count in schedule.threads:
        announce(f"prefill of {case}, threads = {count}")
        with using_threads(count):
            for decoder in decoders.values():  # a whole warm-up round of a long prompt would take minutes
                decoder.prefill(ids[:, :_WARMUP_TOKENS])()
            timings = in_turns(turns, schedule)
        yield Result("prefill", case, ids.numel(), count, timings, scores)


@torch.inference_mode()
def decode(
    decoders: Mapping[str, Decoder],
    scores: Mapping[str, Score],
    prompt: torch.Tensor,
    steps: int,
    schedule: Schedule,
) -> Iterator[Result]:
    case = f"after {prompt.numel():,} tokens"
    with using_threads(max(schedule.threads)):
        turns = {label: decoder.decode(prompt, steps) for label, decoder in decoders.items()}
    for count in schedule.threads:
        announce(f"decoding {case}, threads = {count}")
        with using_threads(count):
            settle()
            # Each turn's first step is untimed, and is its warm-up.
            found = time_decoding(turns, schedule.rounds, warmup=0, after_call=settle, budget=schedule.budget)
        timings = {label: each.timing for label, each in found.items()}
        yield Result("decoding", case, steps, count, timings, scores)


def encode(
    reference: Encoder, encoders: Mapping[str, Encoder], ids: torch.Tensor, schedule: Schedule
) -> Iterator[Result]:
    case = "{} x {:,} tokens".format(*ids.shape)
    errors = deviations({STOCK: reference, **encoders}, ids)
    timed = {label: partial(seconds_of, partial(encoder, ids)) for label, encoder in encoders.items()}
    for count in schedule.threads:
        announce(f"encoding {case}, threads = {count}")
        with using_threads(count):
            for call in timed.values():
                call()
            timings = in_turns(
                {label: partial(typical_seconds, call) for label, call in timed.items()}, schedule
            )
        yield Result("encoding", case, ids.numel(), count, timings, errors)


def in_turns(turns: Mapping[str, Callable[[], float]], schedule: Schedule) -> dict[str, Timing]:
    settle()
    return take_turns(turns, schedule.rounds, warmup=0, after_call=settle, budget=schedule.budget)
