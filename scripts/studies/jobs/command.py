"""Whole jobs as users write them, each beside an easy call, the float32 model and a peer.

With `long` as its first word it measures long documents instead, and with `convolutions` single convolutions.
"""

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from studies import speech
from studies.jobs import chat, contest, convolutions, documents, experts, own_models, retrieval, timestamps
from studies.jobs.supplies import Supplies
from torchapprox.bench import machine, models
from torchapprox.bench.timing import using_threads
from torchapprox.cli import arguments as types
from torchapprox.text.errors import one_line

# With each job's threads.
JOBS: dict[str, tuple[Callable[[Supplies], contest.Job], int]] = {
    "stop_strings": (chat.stop_strings, 1),
    "lora": (chat.lora, 1),
    "rerank": (retrieval.rerank, 1),
    "embed": (retrieval.embed, 1),
    "query": (retrieval.query, 1),
    "timestamps": (timestamps.word_timestamps, 1),
    "experts": (experts.experts, 2),
    "encoder": (own_models.encoder, 1),
    "padded": (partial(own_models.encoder, padded=True), 1),
    "wav2vec2": (own_models.wav2vec2, 1),
    "resnet": (own_models.resnet, 1),
}
PEERS = ["llama.cpp", "onnxruntime", "faster-whisper", "torchscript"]
_OTHER_COMMANDS = {"long": documents.main, "convolutions": convolutions.main}


def _some_of(known: Sequence[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = [] if text == "none" else text.split(",")
        if unknown := [name for name in names if name not in known]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(known)}")
        return list(dict.fromkeys(names))

    return parse


def _parser() -> types.Parser:
    parser = types.Parser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--jobs", type=_some_of(list(JOBS)), default=",".join(JOBS), help="joined by commas")
    add("--peers", type=_some_of(PEERS), default=",".join(PEERS), help="joined by commas, or none")
    add("--rounds", type=types.count, default=5, help="turns that each way takes")
    add("--dataset", help="a file or data set with a passage in each row, in place of Python's own prose")
    add("--cache", type=Path, default=Path("build/peers"), help="keeps patched and converted models")
    add("--json", type=types.output_file, metavar="FILE", help="also write the results")
    add("--dtype", choices=models.DTYPES, default="auto", help="in which trained models are patched")
    add("--no-server", action="store_true", help="leave out transformers serve")
    add("--tokens", type=types.count, default=48, help="new tokens, for stop_strings, lora and experts")
    add("--context", type=types.context_length, default=512, help="tokens on which a chat's KL is taken")
    add("--candidates", type=types.count, default=20, help="passages to rerank")
    add("--passages", type=types.count, default=128, help="passages to embed")
    add("--sentences", type=types.whole_number(1, len(speech.SENTENCES)), default=5, help="to transcribe")
    add("--beams", type=types.count, default=5, help="for timestamps, as the pipeline has by default")
    add("--chat-model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="for stop_strings and lora")
    add("--reranker", default="cross-encoder/ms-marco-MiniLM-L6-v2", help="for rerank")
    add("--embedder", default="sentence-transformers/all-MiniLM-L6-v2", help="one that pools by the mean")
    add("--speech-model", default=speech.WHISPER, help="for timestamps")
    sizes = ("WIDTH", "EXPERTS", "ACTIVE", "BLOCKS")
    add("--mixture", type=types.count, nargs=4, default=[1024, 32, 4, 8], metavar=sizes, help="for experts")
    add("--encoder", type=types.count, nargs=2, default=[512, 6], metavar=("WIDTH", "BLOCKS"), help="torch's")
    add("--waveform-model", default="facebook/wav2vec2-base-960h", help="for wav2vec2")
    add("--image-model", default="microsoft/resnet-50", help="for resnet")
    add("--images", type=Path, metavar="FOLDER", help="pictures on which resnet's top class is compared")
    add("--crops", type=types.count, default=120, help="of those pictures")
    return parser


def _run(name: str, flags: argparse.Namespace) -> tuple[list[contest.Record], list[str]]:
    """One job's rows and notes."""
    build, threads = JOBS[name]
    with using_threads(threads), ExitStack() as running:
        supplies = Supplies(flags, running)
        job = build(supplies)
        records = [{"job": name, "threads": threads, **each} for each in contest.run(job, flags.rounds)]
    said = [f"{job.description}; {threads} thread{'s' * (threads > 1)}", *supplies.notes]
    return records, [f"{name}: {note}" for note in (*said, *machine.thread_warnings([threads]))]


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else list(argv)
    if argv and argv[0] in _OTHER_COMMANDS:
        _OTHER_COMMANDS[argv[0]](argv[1:])
        return
    parser = _parser()
    flags = parser.parse_args(argv)
    try:
        types.refuse_overwriting(flags.dataset, flags.json)
    except ValueError as error:
        parser.error(str(error))
    records: list[contest.Record] = []
    notes: list[str] = []
    failures: dict[str, str] = {}
    for name in flags.jobs:
        print(f"Running {name}", file=sys.stderr, flush=True)
        try:
            rows, said = _run(name, flags)
        except (ValueError, RuntimeError, OSError, ImportError) as error:  # the other jobs are still of use
            failures[name] = one_line(error)
        else:
            records, notes = records + rows, notes + said

    if records:
        print(contest.table(records), end="\n\n")
        print(*(f"- {note}" for note in notes + contest.slow_calls(records)), sep="\n")
        print(f"\nMedians of {flags.rounds} rounds, with their ranges. {machine.hardware_line()}")
    if flags.json:
        found = {"results": records, "notes": notes, "failures": failures, "arguments": vars(flags)}
        flags.json.write_text(json.dumps(found | machine.describe(), indent=2, default=str), encoding="utf-8")
    if failures:
        sys.exit("\n".join(f"{name} failed: {why}" for name, why in failures.items()))
