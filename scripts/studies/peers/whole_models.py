"""The contests between whole models: prefill, greedy decoding and encoding.

A peer enters once for each setting that may be its quickest, which depends on the processor and the work.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch

from studies.peers import entrants, on_llama_cpp, onnx_encoder
from studies.peers.entrants import Decoder
from studies.peers.on_ctranslate2 import CTranslate2
from studies.peers.roster import Contender, announce
from studies.peers.turns import settle, typical_seconds
from torchapprox.bench.compare import error_cells
from torchapprox.bench.decoding import time_decoding
from torchapprox.bench.encoders import Deviation, Encoder, deviations
from torchapprox.bench.scoring import Score, score_batch, total_scores
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import Timing, seconds_of, take_turns, using_threads

STOCK = "stock float32"
OURS = "torchapprox"
BROKEN_KL = 1.0  # nats; rounding to 8 bits stays far below this, and a wrong conversion does not

_WARMUP_TOKENS = 16


def _llama_cpp(label: str, settings: on_llama_cpp.Settings) -> Contender[Decoder]:
    return Contender(f"llama.cpp Q8_0, {label}", partial(on_llama_cpp.LlamaCpp, settings=settings))


def _ctranslate2(label: str, mkl: bool, packed: bool) -> Contender[Decoder]:
    switches = {"CT2_USE_MKL": str(int(mkl)), "CT2_PACKED_GEMM": str(int(packed))}
    return Contender(f"CTranslate2 int8, {label}", partial(CTranslate2, switches=switches))


def _onnxruntime(label: str, **settings: bool) -> Contender[Encoder]:
    build = partial(onnx_encoder.onnxruntime_encoder, settings=onnx_encoder.Settings(**settings))
    return Contender(f"ONNX Runtime int8, {label}", build)


DECODERS: dict[str, Contender[Decoder]] = {
    "stock": Contender(STOCK, entrants.stock_decoder),
    "llama.cpp:flash": _llama_cpp("flash attention", on_llama_cpp.Settings()),
    "llama.cpp:flash-q8": _llama_cpp("flash attention, Q8_0 cache", on_llama_cpp.Settings(cache="Q8_0")),
    "llama.cpp:flash-128": _llama_cpp("flash attention, 128 at once", on_llama_cpp.Settings(micro_batch=128)),
    "llama.cpp:plain": _llama_cpp("plain attention", on_llama_cpp.Settings(flash_attention=False)),
    "llama.cpp:plain-128": _llama_cpp(
        "plain attention, 128 at once", on_llama_cpp.Settings(False, micro_batch=128)
    ),
    "ctranslate2:onednn": _ctranslate2("without MKL", mkl=False, packed=False),
    "ctranslate2:mkl": _ctranslate2("MKL", mkl=True, packed=False),
    "ctranslate2:packed": _ctranslate2("MKL, packed", mkl=True, packed=True),
    "linear-only": Contender(f"{OURS}, approximation only", partial(entrants.patched_decoder, fuse=False)),
    "default": Contender(OURS, partial(entrants.patched_decoder, fuse=True)),
}

ENCODERS: dict[str, Contender[Encoder]] = {
    "stock": Contender(STOCK, entrants.stock_encoder),
    "onnxruntime:per-channel": _onnxruntime("per channel"),
    "onnxruntime:per-tensor": _onnxruntime("per tensor", per_channel=False, full_range=True),
    "onnxruntime:full-range": _onnxruntime("full range", full_range=True),
    "onnxruntime:unsigned": _onnxruntime("unsigned", unsigned=True),
    "onnxruntime:multi-head": _onnxruntime("MultiHeadAttention", multi_head=True),
    "onnxruntime:fast-gelu": _onnxruntime("FastGelu", fast_gelu=True),
    "linear-only": Contender(f"{OURS}, approximation only", partial(entrants.patched_encoder, fuse=False)),
    "default": Contender(OURS, partial(entrants.patched_encoder, fuse=True)),
}


@dataclass(frozen=True)
class Schedule:
    threads: Sequence[int]
    rounds: int
    budget: float = math.inf  # seconds for one case on one thread count


@dataclass(frozen=True)
class Result:
    """One case on one thread count."""

    case: str
    threads: int
    timings: Mapping[str, Timing]
    shown: Mapping[str, object]  # each contender's time or rate, for the table
    errors: Mapping[str, Score] | Mapping[str, Deviation]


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
            timings = _in_turns(turns, schedule)
        yield Result(case, count, timings, timings, scores)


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
        yield Result(case, count, {label: each.timing for label, each in found.items()}, found, scores)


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
            timings = _in_turns(
                {label: partial(typical_seconds, call) for label, call in timed.items()}, schedule
            )
        yield Result(case, count, timings, timings, errors)


def _in_turns(turns: Mapping[str, Callable[[], float]], schedule: Schedule) -> dict[str, Timing]:
    settle()
    return take_turns(turns, schedule.rounds, warmup=0, after_call=settle, budget=schedule.budget)


def results_table(results: Sequence[Result], unit: str) -> str:
    """A contender's speed is given against the quickest setting of any peer, in the same rounds."""
    rows = []
    for result in results:
        peers = [each.median for label, each in result.timings.items() if not label.startswith(OURS)]
        for label, timing in result.timings.items():
            rows.append(
                {
                    "Case": result.case,
                    "Threads": result.threads,
                    "Rounds": len(timing.samples),
                    "Contender": label,
                    f"{unit}: median (range)": result.shown[label],
                    "Against the quickest peer": f"{min(peers) / timing.median:.2f}x" if peers else None,
                    **error_cells(result.errors[label]),
                }
            )
    return markdown(list(rows[0]), [list(row.values()) for row in rows])
