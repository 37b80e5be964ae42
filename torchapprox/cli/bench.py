"""Time and score a language model or a text encoder: exact, patched, and with the published layer."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import torch

from torchapprox.bench import limits, machine, models, processes
from torchapprox.bench.compare import budget_configs, compare, runs_table, standard_configs
from torchapprox.bench.decoding import PROMPT_TOKENS, decodings_table
from torchapprox.bench.tradeoff import plot_runs
from torchapprox.cli import arguments as types
from torchapprox.decompositions.registry import TRUNCATIONS
from torchapprox.patching.budget.inputs import ROWS
from torchapprox.text import (
    Text,
    builtin_text,
    dataset_text,
    file_text,
    read_passages,
    read_windows,
    stack_windows,
)

_BUILTIN_WINDOWS = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--model",
        default=models.GPT2,
        metavar="ID_OR_FOLDER",
        help="a causal language model or a text encoder (default: GPT-2)",
    )
    add(
        "--dtype",
        choices=models.DTYPES,
        default="float32",
        help="auto is the checkpoint's (default: float32)",
    )
    add("--allow-pickle", action="store_true", help="load a .bin checkpoint where there are no safetensors")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--text", type=Path, metavar="FILE", help="plain text, JSON Lines, CSV or Parquet")
    source.add_argument("--dataset", metavar="NAME", help="a hub name, a folder or a file, read as rows")
    add("--subset", metavar="NAME", help="the data set's configuration")
    add("--split", metavar="NAME", help="default: the first of test, validation and train that exists")
    types.add_text_format(parser)
    add("--context", type=types.context_length, metavar="N", help="tokens in a window (default: 1024)")
    add("--windows", type=types.count, metavar="N", help="score the first N (default: all; built-in text: 4)")
    add(
        "--batch", type=types.whole_number(1, limits.MAX_BATCH), default=1, metavar="N", help="windows a call"
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "N"}
    add("--threads", type=types.thread_count, **several, help="time on each of these (default: torch's)")
    add("--rounds", type=types.count, default=5, metavar="N", help="timed rounds (default: 5)")
    add("--decode", type=types.count, metavar="N", help="also time N steps of greedy generation")
    add(
        "--s", type=types.positive_number, **several, help="add the published layer with s*log2(n) components"
    )
    add("--method", choices=list(TRUNCATIONS), help="the decomposition for --s (default: svd)")
    types.add_budgets(parser, nargs="+", action="extend")
    add("--calibration", type=Path, metavar="FILE", help="text for the budgets to fit and check on")
    add("--json", type=types.output_file, metavar="FILE", help="write the results")
    add("--plot", type=types.plot_file, metavar="FILE", help="draw the error against latency")


def run(arguments: argparse.Namespace) -> None:
    if arguments.method and not arguments.s:
        raise ValueError("--method needs --s, which sets the number of components")
    types.refuse_overwriting(arguments.text or arguments.dataset, arguments.json, arguments.plot)
    types.refuse_overwriting(arguments.calibration, arguments.json, arguments.plot)
    configs = standard_configs(arguments.s or [], arguments.method or "svd")
    configs |= budget_configs("max_kl", arguments.max_kl) | budget_configs("max_error", arguments.max_error)
    model_config = models.load_config(arguments.model)
    text, batches = _batches(arguments, model_config)
    calibration = _calibration(arguments, model_config, batches[0].shape[1])

    with processes.joined() as group:
        threads = sorted(set(arguments.threads or [torch.get_num_threads()]))
        exact = models.load_model(arguments.model, allow_pickle=arguments.allow_pickle, dtype=arguments.dtype)
        protocol = _protocol(arguments, exact, text, batches, group.count)
        warnings = machine.thread_warnings(threads)
        if len(batches[0]) < arguments.batch:
            warnings.append(f"the windows fill a batch of only {len(batches[0])}, not {arguments.batch}")
        if arguments.windows and protocol["windows"] < arguments.windows:
            warnings.append(f"the text ends after {protocol['windows']} of the {arguments.windows} windows")
        if group.index == 0:
            print(_describe(protocol), flush=True)
        workloads = {text.name: batches}
        options = {"decode": arguments.decode, "calibration": calibration}
        runs = compare(exact, configs, workloads, threads, arguments.rounds, **options)[text.name]
        if group.index > 0:
            return

    print(f"\n{runs_table(runs)}")
    if arguments.decode:
        print("\n" + decodings_table((run.name, run.threads, run.decoding) for run in runs if run.decoding))
    warnings += [
        f"the patch replaced no layer for {name!r}: `print(ta.report(model))` gives the reasons"
        for name in dict.fromkeys(run.name for run in runs if run.layers_replaced == 0)
    ]
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if arguments.json:
        data = [run.as_data() for run in runs]
        results = {"runs": data, "protocol": protocol, **machine.describe(), "warnings": warnings}
        arguments.json.write_text(json.dumps(results, indent=2) + "\n", encoding="utf-8")
    if arguments.plot:
        plot_runs(
            {arguments.model: runs}, arguments.plot, by_kl=bool(arguments.max_kl or arguments.max_error)
        )


def _text(arguments: argparse.Namespace, tokenizer: Any) -> Text:
    if arguments.dataset is not None:
        options = (arguments.subset, arguments.split, arguments.column, arguments.encoding)
        return dataset_text(arguments.dataset, *options, tokenizer)
    if arguments.subset or arguments.split:
        raise ValueError("--subset and --split need --dataset")
    if arguments.text is not None:
        return file_text(arguments.text, arguments.column, arguments.encoding, tokenizer)
    if arguments.column or arguments.encoding:
        raise ValueError("--column and --encoding need --text or --dataset")
    return builtin_text()


def _batches(arguments: argparse.Namespace, config: Any) -> tuple[Text, list[torch.Tensor]]:
    """The text and its batches of tokens. This also makes every check that needs no weights."""
    models.check_scorable(config, arguments.model, encoders=True)
    context = limits.choose_context(config, arguments.context)
    limits.check_batch(config, arguments.batch, context)
    if arguments.decode:
        limits.check_decoding(config, min(PROMPT_TOKENS, context), arguments.decode)
    count = arguments.windows
    if count is None and arguments.text is None and arguments.dataset is None:
        count = max(_BUILTIN_WINDOWS, arguments.batch)
    tokenizer = models.load_tokenizer(arguments.model)
    text = _text(arguments, tokenizer)
    read = read_passages if models.is_encoder(config) else read_windows
    windows = read(text, tokenizer, context, count, shrink=arguments.context is None)
    if max(int(window.max()) for window in windows) >= config.get_text_config().vocab_size:
        raise ValueError(f"the tokenizer of {arguments.model} gives tokens that the model does not have")
    return text, stack_windows(windows, arguments.batch)


def _calibration(arguments: argparse.Namespace, config: Any, context: int) -> list[torch.Tensor] | None:
    """Calibration batches for the budgets, or None to let a language model generate its own.

    An encoder cannot generate text, so without --calibration it gets the end of the built-in text.
    """
    encoder = models.is_encoder(config)
    if arguments.max_kl and encoder:
        raise ValueError(f"{arguments.model} is run as an encoder, which has no logits: use --max-error")
    if not (arguments.max_kl or arguments.max_error):
        if arguments.calibration:
            raise ValueError("--calibration needs --max-kl or --max-error")
        return None
    if not (arguments.calibration or encoder):
        return None
    tokenizer, count = models.load_tokenizer(arguments.model), -(-ROWS // context)
    if arguments.calibration is None:
        return [each[None] for each in read_passages(builtin_text(), tokenizer, context, None)[-count:]]
    text = file_text(arguments.calibration, None, None, tokenizer)
    read = read_passages if encoder else read_windows
    return [each[None] for each in read(text, tokenizer, context, count, shrink=True)]


def _protocol(
    arguments: argparse.Namespace, exact: Any, text: Text, batches: list[torch.Tensor], process_count: int
) -> dict[str, Any]:
    """What was measured, as plain data."""
    windows, tokens = sum(map(len, batches)), sum(ids.numel() for ids in batches)
    protocol = {
        "model": arguments.model,
        "dtype": models.dtype_name(exact),
        "text": text.name,
        "reading": text.reading,
        "column": text.column,
        "context": batches[0].shape[1],
        "windows": windows,
        "last_window": batches[-1].shape[1],
        "tokens": tokens,
        "predicted_tokens": tokens - windows,
        "batch": len(batches[0]),
        "rounds": arguments.rounds,
        "method": (arguments.method or "svd") if arguments.s else None,
        "processes": process_count,
    }
    if models.is_encoder(exact.config):
        protocol |= {"predicted_tokens": 0, "encoder": True}
    if arguments.decode:
        protocol |= {"decode": arguments.decode, "prompt": min(PROMPT_TOKENS, batches[0].shape[1])}
    return protocol


def _describe(protocol: dict[str, Any]) -> str:
    method = "; s= runs use {method}" if protocol["method"] else ""
    last = "; the last has {last_window:,}" if protocol["last_window"] < protocol["context"] else ""
    shared = ", by {processes} processes" if protocol["processes"] > 1 else ""
    scores, head = (
        "perplexity and KL(exact || run) in nats, over {predicted_tokens:,} predictions",
        "included",
    )
    if "encoder" in protocol:
        scores = "relative error of the last hidden state and of each window's mean, over {tokens:,} tokens"
        head = "left out"
    lines = [
        "Protocol",
        "  model    {model}, {dtype}" + method,
        "  text     {text}, {reading}",
        "  windows  {windows:,} disjoint, of {context:,} tokens" + last,
        "  scores   " + scores + shared,
        "  latency  a forward pass of {batch} x {context:,} tokens, head "
        + head
        + "; {rounds} rounds in turns",
    ]
    if "decode" in protocol:
        lines.append(
            "  decoding {decode:,} greedy steps after a prompt of {prompt} tokens, whose pass is not timed"
        )
    return "\n".join(lines).format(**protocol) + f"\n  machine  {machine.hardware_line()}"
