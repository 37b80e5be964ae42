"""Each kind of contest: build the contenders, score them and time them."""

import argparse
import contextlib
import math
import sys
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from studies import speech
from studies.peers import bodies, generation, printing, texts, whole_models
from studies.peers.entrants import (
    Checkpoint,
    Decoder,
    SizedEncoder,
    TorchDecoder,
    saved_decoder,
    stock_encoder,
)
from studies.peers.plot import plot_bodies
from studies.peers.results import OURS
from studies.peers.roster import Contender, build_all, choose
from studies.peers.task import Task
from torchapprox.bench import limits, media, models
from torchapprox.bench.decoding import PROMPT_TOKENS
from torchapprox.bench.generation import DEFAULT_CONTEXT, DEFAULT_STEPS
from torchapprox.bench.models import Kind
from torchapprox.bench.scoring import Score
from torchapprox.bench.timing import using_threads
from torchapprox.text import read_passages

_QUERY_AND_PASSAGES = [(1, 11), (8, 256)]


def run_bodies(arguments: argparse.Namespace, config: Any) -> None:
    refuse(
        arguments,
        "dtype prompts encode seconds json time_broken saved",
        "a body, which runs without --prefill and --decode",
    )
    chosen = choose(bodies.CONTENDERS, arguments.only and ["stock", *arguments.only])
    context = limits.choose_context(config, arguments.context)
    tokenizer = models.load_tokenizer(arguments.model)
    scored = texts.token_windows(arguments.dataset, tokenizer, context, arguments.windows)
    calibration = texts.calibration_windows(arguments, tokenizer, context)
    task = Task(models.load_model(arguments.model), calibration, arguments.cache)
    with contextlib.redirect_stdout(sys.stderr):  # the converters print, and stdout is for the table
        built, failures = bodies.build(task, chosen, arguments.threads)
    runs = bodies.measure(task, built, scored, arguments.rounds)

    timed = f"{arguments.model} without its head, {context:,} tokens"
    print(f"{timed}: median (range) of {arguments.rounds} rounds.")
    print(f"Scored through the exact head, on {len(scored)} windows of {arguments.dataset or 'pydoc_data'}.")
    print(f"\n{bodies.peers_table(runs)}\n")
    printing.print_failures(failures)
    for line in bodies.standing(built, context, runs):
        print(line)
    if arguments.plot:
        plot_bodies(runs, arguments.plot)


def run_decoders(arguments: argparse.Namespace, config: Any) -> None:
    refuse(arguments, "encode", "--prefill or --decode")
    if not arguments.decode:
        refuse(arguments, "prompts", "a run without --decode")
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
    scored = texts.token_windows(arguments.dataset, tokenizer, context, arguments.windows)
    (ids,) = texts.token_windows(arguments.dataset, tokenizer, max(lengths + prompts), 1)
    checkpoint = _checkpoint(arguments, texts.importance_windows(arguments, tokenizer, scored))
    schedule = _schedule(arguments)

    @torch.inference_mode()
    def try_out(decoder: Decoder) -> Decoder:
        decoder.decode(ids[:, :2], 1)()
        return decoder

    with contextlib.redirect_stdout(sys.stderr), using_threads(max(arguments.threads)):
        decoders, failures = build_all(chosen, checkpoint, try_out)
        scores = whole_models.score(TorchDecoder(checkpoint.model), decoders, scored)
    _drop_broken(arguments, scores, decoders, failures)
    printing.introduce(checkpoint, config, decoders, failures)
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
    printing.report(arguments, tables, decoders, failures)


def run_encoders(arguments: argparse.Namespace, config: Any) -> None:
    refuse(arguments, "prefill decode prompts context calibration time_broken saved", "a text encoder")
    chosen = choose(whole_models.ENCODERS, arguments.only)
    tokenizer, batches = models.load_tokenizer(arguments.model), []
    for count, length in arguments.encode or _QUERY_AND_PASSAGES:
        limits.check_length(config, length, f"--encode {count}x{length}")
        batches.append(
            torch.cat(texts.token_windows(arguments.dataset, tokenizer, length, count, read_passages))
        )
    checkpoint, schedule = _checkpoint(arguments), _schedule(arguments)

    def try_out(encoder: SizedEncoder) -> SizedEncoder:
        encoder(batches[0][:1])
        return encoder

    with contextlib.redirect_stdout(sys.stderr):
        encoders, failures = build_all(chosen, checkpoint, try_out)
    printing.introduce(checkpoint, config, encoders, failures)
    print(
        f"Errors are against the float32 model, on the timed text of {arguments.dataset or 'pydoc_data'}.\n"
    )
    cases = (whole_models.encode(stock_encoder(checkpoint), encoders, ids, schedule) for ids in batches)
    printing.report(arguments, {"Encoding: token ids to the last hidden state.": cases}, encoders, failures)


def run_generators(arguments: argparse.Namespace, config: Any, kind: Kind) -> None:
    refuse(arguments, "prefill prompts encode calibration saved", kind.value)
    chosen, steps = choose(generation.GENERATORS, arguments.only), arguments.decode or DEFAULT_STEPS[kind]
    limits.check_generation(config, 1, steps)
    if kind is Kind.WHISPER:
        refuse(arguments, "dataset context", kind.value)
        with tempfile.TemporaryDirectory() as folder:
            paths = arguments.audio or [speech.speak(" ".join(speech.SENTENCES), Path(folder, "speech.wav"))]
            batches = [each[None] for each in media.sound_features(arguments.model, paths, arguments.windows)]
    else:
        context = limits.choose_context(config, arguments.context, DEFAULT_CONTEXT)
        tokenizer = models.load_tokenizer(arguments.model)
        batches = texts.token_windows(arguments.dataset, tokenizer, context, arguments.windows, read_passages)
    checkpoint = _checkpoint(arguments)

    def try_out(generator: generation.Generator) -> tuple[generation.Generator, Score]:
        return generator, generation.score(checkpoint.model, generator, batches, steps)

    with contextlib.redirect_stdout(sys.stderr), using_threads(max(arguments.threads)):
        ready, failures = build_all(chosen, checkpoint, try_out)
    generators = {label: generator for label, (generator, _) in ready.items()}
    scores = {label: score for label, (_, score) in ready.items()}
    _drop_broken(arguments, scores, generators, failures)
    printing.introduce(checkpoint, config, generators, failures)
    print(f"Scored by the float32 model, on each contender's own {len(batches)} x {steps} tokens.\n")
    cases = [generation.results(generators, scores, batches[0], steps, _schedule(arguments))]
    printing.report(
        arguments, {"Generation: the encoder's pass and greedy decoding.": cases}, generators, failures
    )


def refuse(arguments: argparse.Namespace, flags: str, contest: str) -> None:
    for flag in flags.split():
        if getattr(arguments, flag) is not None:
            raise ValueError(f"--{flag.replace('_', '-')} does not apply to {contest}")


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


def _checkpoint(arguments: argparse.Namespace, calibration: Sequence[torch.Tensor] = ()) -> Checkpoint:
    exact = models.load_model(arguments.model)
    return Checkpoint(exact, calibration, arguments.cache, arguments.model, arguments.dtype or "auto")


def _schedule(arguments: argparse.Namespace) -> whole_models.Schedule:
    return whole_models.Schedule(arguments.threads, arguments.rounds, arguments.seconds or math.inf)
