"""torchapprox beside its peers: each one's latency, and its error against the float32 model.

A language model runs without its output head (as a body), or whole with --prefill or --decode. Encoders and
encoder-decoders run whole. The optional extra `peers` installs the other runtimes. Converted models are
cached, so a second run only measures.
"""

import argparse
import contextlib
import json
import math
import os
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from studies import speech
from studies.peers import bodies, generation, whole_models
from studies.peers.entrants import (
    Checkpoint,
    Decoder,
    SizedEncoder,
    TorchDecoder,
    saved_decoder,
    stock_encoder,
)
from studies.peers.plot import plot_bodies, plot_whole_models
from studies.peers.results import OURS, Result, results_data, results_table
from studies.peers.roster import Contender, build_all, choose
from studies.peers.task import Task
from torchapprox.bench import limits, machine, media, models
from torchapprox.bench.decoding import PROMPT_TOKENS
from torchapprox.bench.generation import DEFAULT_CONTEXT, DEFAULT_STEPS
from torchapprox.bench.models import Kind
from torchapprox.bench.scoring import Score
from torchapprox.bench.timing import using_threads
from torchapprox.cli import arguments as types
from torchapprox.text import builtin_text, dataset_text, read_passages, read_windows
from torchapprox.text.errors import one_line

_QUERY_AND_PASSAGES = [(1, 11), (8, 256)]
# The peers' package names, by the names of their modules.
_PACKAGES = {name: name for name in ("torchao", "onnxruntime", "openvino", "ctranslate2")} | {
    "llama_cpp": "llama-cpp-python"
}


def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    arguments.threads = sorted(set(arguments.threads))
    os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(arguments.cache.absolute() / "inductor"))
    try:
        for source in (arguments.dataset, arguments.calibration, *(arguments.audio or [])):
            types.refuse_overwriting(source, arguments.json, arguments.plot)
        config = models.load_config(arguments.model)
        kind = models.check_scorable(
            config, arguments.model, [each for each in Kind if each is not Kind.VISION]
        )
        if kind is not Kind.WHISPER:
            _refuse(arguments, "audio", kind.value)
        if kind is Kind.ENCODER:
            _encoders(arguments, config)
        elif kind is not Kind.CAUSAL:
            _generators(arguments, config, kind)
        elif arguments.prefill or arguments.decode:
            _decoders(arguments, config)
        else:
            _bodies(arguments, config)
    except ValueError as error:
        parser.error(one_line(error))
    for warning in machine.thread_warnings(arguments.threads):
        print(f"- Warning: {warning}")
    used = [f"{name} {version}" for name, version in _peer_versions().items()]
    print("\n" + ", ".join([machine.hardware_line(), *used]))


def _parser() -> types.Parser:
    rosters: dict[str, Iterable[str]] = {
        "a body": bodies.CONTENDERS,
        "a whole model": whole_models.DECODERS,
        "an encoder": whole_models.ENCODERS,
        "an encoder-decoder": generation.GENERATORS,
    }
    choices = " ".join(f"For {kind}: {', '.join(roster)}." for kind, roster in rosters.items())
    parser = types.Parser(description=__doc__, epilog=f"The contenders. {choices}")
    add = parser.add_argument
    add("--model", default=models.GPT2, help="a causal language model, a text encoder or an encoder-decoder")
    add("--dtype", choices=models.DTYPES, help="in which a whole model is patched (default: auto)")
    add(
        "--prefill", type=types.context_length, nargs="+", metavar="TOKENS", help="time these prompts' passes"
    )
    add(
        "--decode",
        type=types.count,
        metavar="N",
        help="time N greedy steps after each of --prompts, or the encoder",
    )
    add("--prompts", type=types.context_length, nargs="+", metavar="TOKENS", help=f"default: {PROMPT_TOKENS}")
    add("--encode", type=types.shape, nargs="+", metavar="PASSAGESxTOKENS", help="default: 1x11 8x256")
    add("--dataset", help="text to score, read as rows (default: Python's documentation)")
    add(
        "--audio",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="WAV files for Whisper (default: espeak-ng's speech)",
    )
    add("--calibration", help="text for static int8 and 4-bit files (default: what follows the scored text)")
    add("--calibration-windows", type=types.count, default=8)
    add(
        "--context",
        type=types.context_length,
        help="tokens in a scored window (default: 1024; encoder-decoder: 128)",
    )
    add("--windows", type=types.count, default=2)
    add("--threads", type=types.thread_count, nargs="+", default=[1, 2])
    add("--rounds", type=types.count, default=5)
    add("--seconds", type=types.positive_number, help="for each case of a whole model; two rounds always run")
    add("--only", nargs="+", metavar="NAME", help="a peer or one of its settings; a body's stock always runs")
    add(
        "--saved",
        type=Path,
        nargs="+",
        metavar="FOLDER",
        help="also time these conversions of a language model",
    )
    add("--time-broken", action="store_true", default=None, help="also time a peer whose KL is over 1")
    add("--cache", type=Path, default=Path("build", "peers"))
    add("--json", type=types.output_file, help="write a whole model's results")
    add("--plot", type=types.plot_file, help="draw speed and error")
    return parser


def _bodies(arguments: argparse.Namespace, config: Any) -> None:
    _refuse(
        arguments,
        "dtype prompts encode seconds json time_broken saved",
        "a body, which runs without --prefill and --decode",
    )
    chosen = choose(bodies.CONTENDERS, arguments.only and ["stock", *arguments.only])
    context = limits.choose_context(config, arguments.context)
    tokenizer = models.load_tokenizer(arguments.model)
    scored = _windows(arguments.dataset, tokenizer, context, arguments.windows)
    calibration = _calibration(arguments, tokenizer, context)
    task = Task(models.load_model(arguments.model), calibration, arguments.cache)
    with contextlib.redirect_stdout(sys.stderr):  # the converters print, and stdout is for the table
        built, failures = bodies.build(task, chosen, arguments.threads)
    runs = bodies.measure(task, built, scored, arguments.rounds)

    timed = f"{arguments.model} without its head, {context:,} tokens"
    print(f"{timed}: median (range) of {arguments.rounds} rounds.")
    print(f"Scored through the exact head, on {len(scored)} windows of {arguments.dataset or 'pydoc_data'}.")
    print(f"\n{bodies.peers_table(runs)}\n")
    _print_failures(failures)
    for line in bodies.standing(built, context, runs):
        print(line)
    if arguments.plot:
        plot_bodies(runs, arguments.plot)


def _decoders(arguments: argparse.Namespace, config: Any) -> None:
    _refuse(arguments, "encode", "--prefill or --decode")
    if not arguments.decode:
        _refuse(arguments, "prompts", "a run without --decode")
    chosen = choose(whole_models.DECODERS, arguments.only)
    chosen += [
        Contender(f"{OURS} {each.name}", partial(saved_decoder, folder=each))
        for each in arguments.saved or ()
    ]
    lengths, steps = arguments.prefill or [], arguments.decode
    prompts = (arguments.prompts or [PROMPT_TOKENS]) if steps else []
    for length in lengths:
        limits.check_length(config, length, f"--prefill {length}")
    for length in prompts:
        limits.check_decoding(config, length, steps)
    context = limits.choose_context(config, arguments.context)
    tokenizer = models.load_tokenizer(arguments.model)
    scored = _windows(arguments.dataset, tokenizer, context, arguments.windows)
    (ids,) = _windows(arguments.dataset, tokenizer, max(lengths + prompts), 1)
    checkpoint = _checkpoint(arguments, _importance_text(arguments, tokenizer, scored))
    schedule = _schedule(arguments)

    @torch.inference_mode()
    def try_out(decoder: Decoder) -> Decoder:
        decoder.decode(ids[:, :2], 1)()
        return decoder

    with contextlib.redirect_stdout(sys.stderr), using_threads(max(arguments.threads)):
        decoders, failures = build_all(chosen, checkpoint, try_out)
        scores = whole_models.score(TorchDecoder(checkpoint.model), decoders, scored)
    _drop_broken(arguments, scores, decoders, failures)
    _introduce(checkpoint, config, decoders, failures)
    text = f"{len(scored)} windows of {context:,} tokens of {arguments.dataset or 'pydoc_data'}"
    perplexity = scores[whole_models.STOCK].perplexity
    print(f"KL is from the float32 model, whose perplexity is {perplexity:.3f}, on {text}.\n")
    tables = {
        "Prefill: the cache and the last logits.": (
            whole_models.prefill(decoders, scores, ids[:, :length], schedule) for length in lengths
        ),
        f"Decoding: {steps} greedy steps, without the prompt's pass.": (
            whole_models.decode(decoders, scores, ids[:, :length], steps, schedule) for length in prompts
        ),
    }
    _report(arguments, tables, decoders, failures)


def _encoders(arguments: argparse.Namespace, config: Any) -> None:
    _refuse(arguments, "prefill decode prompts context calibration time_broken saved", "a text encoder")
    chosen = choose(whole_models.ENCODERS, arguments.only)
    tokenizer, batches = models.load_tokenizer(arguments.model), []
    for count, length in arguments.encode or _QUERY_AND_PASSAGES:
        limits.check_length(config, length, f"--encode {count}x{length}")
        batches.append(torch.cat(_windows(arguments.dataset, tokenizer, length, count, read_passages)))
    checkpoint, schedule = _checkpoint(arguments), _schedule(arguments)

    def try_out(encoder: SizedEncoder) -> SizedEncoder:
        encoder(batches[0][:1])
        return encoder

    with contextlib.redirect_stdout(sys.stderr):
        encoders, failures = build_all(chosen, checkpoint, try_out)
    _introduce(checkpoint, config, encoders, failures)
    print(
        f"Errors are against the float32 model, on the timed text of {arguments.dataset or 'pydoc_data'}.\n"
    )
    cases = (whole_models.encode(stock_encoder(checkpoint), encoders, ids, schedule) for ids in batches)
    _report(arguments, {"Encoding: token ids to the last hidden state.": cases}, encoders, failures)


def _generators(arguments: argparse.Namespace, config: Any, kind: Kind) -> None:
    _refuse(arguments, "prefill prompts encode calibration saved", kind.value)
    chosen, steps = choose(generation.GENERATORS, arguments.only), arguments.decode or DEFAULT_STEPS[kind]
    limits.check_generation(config, 1, steps)
    if kind is Kind.WHISPER:
        _refuse(arguments, "dataset context", kind.value)
        with tempfile.TemporaryDirectory() as folder:
            paths = arguments.audio or [speech.speak(" ".join(speech.SENTENCES), Path(folder, "speech.wav"))]
            batches = [each[None] for each in media.sound_features(arguments.model, paths, arguments.windows)]
    else:
        context = limits.choose_context(config, arguments.context, DEFAULT_CONTEXT)
        tokenizer = models.load_tokenizer(arguments.model)
        batches = _windows(arguments.dataset, tokenizer, context, arguments.windows, read_passages)
    checkpoint = _checkpoint(arguments)

    def try_out(generator: generation.Generator) -> tuple[generation.Generator, Score]:
        return generator, generation.score(checkpoint.model, generator, batches, steps)

    with contextlib.redirect_stdout(sys.stderr), using_threads(max(arguments.threads)):
        ready, failures = build_all(chosen, checkpoint, try_out)
    generators = {label: generator for label, (generator, _) in ready.items()}
    scores = {label: score for label, (_, score) in ready.items()}
    _drop_broken(arguments, scores, generators, failures)
    _introduce(checkpoint, config, generators, failures)
    print(f"Scored by the float32 model, on each contender's own {len(batches)} x {steps} tokens.\n")
    cases = [generation.results(generators, scores, batches[0], steps, _schedule(arguments))]
    _report(arguments, {"Generation: the encoder's pass and greedy decoding.": cases}, generators, failures)


def _drop_broken(
    arguments: argparse.Namespace,
    scores: Mapping[str, Score],
    contenders: dict[str, Any],
    failures: dict[str, str],
) -> None:
    """Move each peer whose KL shows a broken output from `contenders` to `failures`."""
    for label, score in scores.items():
        if not (score.kl < whole_models.BROKEN_KL or label.startswith(OURS) or arguments.time_broken):
            failures[label] = (
                f"not timed: a KL of {score.kl:.2f} means that its output is broken (see --time-broken)"
            )
            del contenders[label]


def _refuse(arguments: argparse.Namespace, flags: str, contest: str) -> None:
    for flag in flags.split():
        if getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to {contest}")


def _windows(
    source: str | None, tokenizer: Any, context: int, count: int, read: Any = read_windows
) -> list[torch.Tensor]:
    text = dataset_text(source, tokenizer=tokenizer) if source else builtin_text()
    windows = read(text, tokenizer, context, count)
    if len(windows) < count or len(windows[-1]) < context:
        raise ValueError(f"{text.name} is shorter than {count} windows")
    return [window[None] for window in windows]


def _calibration(arguments: argparse.Namespace, tokenizer: Any, context: int) -> list[torch.Tensor]:
    """The first windows of --calibration, or else the windows that follow the scored ones."""
    skipped = 0 if arguments.calibration else arguments.windows
    source = arguments.calibration or arguments.dataset
    return _windows(source, tokenizer, context, skipped + arguments.calibration_windows)[skipped:]


def _importance_text(
    arguments: argparse.Namespace, tokenizer: Any, scored: Sequence[torch.Tensor]
) -> list[torch.Tensor]:
    """The windows for llama.cpp's importance matrix. Without any, only the 4-bit files drop out."""
    try:
        windows = _calibration(arguments, tokenizer, scored[0].numel())
    except ValueError:
        if arguments.calibration:
            raise
        return []
    if arguments.calibration and any(torch.equal(one, other) for one in windows for other in scored):
        raise ValueError("--calibration holds the scored text, which would flatter the peers that use it")
    return windows


def _checkpoint(arguments: argparse.Namespace, calibration: Sequence[torch.Tensor] = ()) -> Checkpoint:
    exact = models.load_model(arguments.model)
    return Checkpoint(exact, calibration, arguments.cache, arguments.model, arguments.dtype or "auto")


def _schedule(arguments: argparse.Namespace) -> whole_models.Schedule:
    return whole_models.Schedule(arguments.threads, arguments.rounds, arguments.seconds or math.inf)


def _introduce(
    checkpoint: Checkpoint, config: Any, ready: Mapping[str, object], failures: Mapping[str, str]
) -> None:
    _print_failures(failures)
    if not ready:
        raise ValueError("none of the chosen contenders can run")
    loaded = f"as it loads ({str(config.dtype).removeprefix('torch.')})" if config.dtype else "as it loads"
    how = loaded if checkpoint.dtype == "auto" else f"in {checkpoint.dtype}"
    print("\n" * bool(failures) + f"{checkpoint.name}. torchapprox patches it {how}, with no data.")


def _print_failures(failures: Mapping[str, str]) -> None:
    for label, reason in failures.items():
        print(f"- {label}: {reason}")


def _report(
    arguments: argparse.Namespace,
    tables: Mapping[str, Iterable[Iterable[Result]]],
    contenders: Mapping[str, Any],
    failures: Mapping[str, str],
) -> None:
    """Run each table's cases and print it under its title. Then write the JSON file and the plot."""
    sizes, records = {label: contender.size for label, contender in contenders.items()}, []
    for title, cases in tables.items():
        if results := [result for case in cases for result in case]:
            print(title, results_table(results, sizes), sep="\n\n", end="\n\n", flush=True)
            records += results_data(results, sizes)
    if arguments.json:
        data = {"results": records, "failures": failures, "arguments": vars(arguments), **machine.describe()}
        data["versions"] |= _peer_versions()
        data["warnings"] = machine.thread_warnings(arguments.threads)
        arguments.json.write_text(json.dumps(data, indent=2, default=str) + "\n", encoding="utf-8")
    if arguments.plot:
        plot_whole_models(records, Path(arguments.model).name, arguments.plot)


def _peer_versions() -> dict[str, str]:
    return {name: metadata.version(name) for module, name in _PACKAGES.items() if sys.modules.get(module)}
