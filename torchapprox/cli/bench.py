"""Time and score a model of text, speech or images: exact, patched, and with the published layer."""

import argparse
import io
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchapprox import ApproxConfig
from torchapprox.bench import limits, machine, models, processes
from torchapprox.bench.compare import (
    EXACT,
    UNPATCHED,
    budget_configs,
    compare,
    runs_table,
    standard_configs,
    width_configs,
)
from torchapprox.bench.decoding import PROMPT_TOKENS, decodings_table
from torchapprox.bench.models import Kind
from torchapprox.bench.tradeoff import DPI, draw_runs
from torchapprox.cli import arguments as types
from torchapprox.cli.bench_inputs import Inputs, read_inputs
from torchapprox.cli.bench_models import check_models, load_models
from torchapprox.cli.bench_outputs import check_outputs, write_output
from torchapprox.decompositions.registry import TRUNCATIONS

_KL = "perplexity and KL(exact || run) in nats, over {predicted_tokens:,} "
# For each kind of model: what is scored, and what is timed.
_MEASURED = {
    Kind.CAUSAL: (_KL + "predictions", "a forward pass of {batch} x {context:,} tokens, head included"),
    Kind.ENCODER: (
        "relative error of the last hidden state and of each window's mean, over {tokens:,} tokens",
        "a forward pass of {batch} x {context:,} tokens, head {head}",
    ),
    Kind.ENCODER_DECODER: (
        _KL + "tokens that the exact model generates",
        "encoding {batch} x {context:,} tokens and generating {decode:,} greedily",
    ),
    Kind.WHISPER: (
        _KL + "tokens that the exact model generates",
        "encoding {batch} x 30 seconds and generating {decode:,} tokens greedily",
    ),
    Kind.VISION: (
        "relative error of the last hidden state and of each image's mean",
        "a forward pass of a batch of {batch}, head {head}",
    ),
    Kind.SPEECH: (
        "relative error of the last hidden state and of each window's mean",
        "a forward pass of a batch of {batch}, head {head}",
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--model",
        default=models.GPT2,
        metavar="ID_OR_FOLDER",
        help="a model of text, speech or images, exact or converted (default: GPT-2)",
    )
    add("--exact", metavar="ID_OR_FOLDER", help="the model that a converted --model came from")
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
    files: dict[str, Any] = {"type": Path, "nargs": "+", "action": "extend", "metavar": "PATH"}
    source.add_argument("--audio", **files, help="WAV files or folders of them, for Whisper")
    source.add_argument("--images", **files, help="image files or folders of them, for a vision model")
    add("--subset", metavar="NAME", help="the data set's configuration")
    add("--split", metavar="NAME", help="default: the first of test, validation and train that exists")
    types.add_text_format(parser)
    add(
        "--context",
        type=types.context_length,
        metavar="N",
        help="tokens in a window (default: 1024, or 128 for an encoder-decoder)",
    )
    add("--windows", type=types.count, metavar="N", help="score the first N (default: all; built-in text: 4)")
    add(
        "--batch", type=types.whole_number(1, limits.MAX_BATCH), default=1, metavar="N", help="windows a call"
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "N"}
    add("--threads", type=types.thread_count, **several, help="time on each of these (default: torch's)")
    add("--rounds", type=types.count, default=5, metavar="N", help="timed rounds (default: 5)")
    add(
        "--decode",
        type=types.count,
        metavar="N",
        help="also time N steps of greedy generation; for an encoder-decoder, the tokens that it generates",
    )
    add(
        "--s", type=types.positive_number, **several, help="add the published layer with s*log2(n) components"
    )
    add("--method", choices=list(TRUNCATIONS), help="the decomposition for --s (default: svd)")
    types.add_bits(
        parser, "add runs at these widths; budgets start from the fewest", nargs="+", action="extend"
    )
    types.add_cache_bits(parser, " of the patched runs")
    add("--embeddings", action="store_true", help="add a run at 8 bits with rounded embedding tables")
    types.add_budgets(parser, nargs="+", action="extend")
    add("--calibration", type=Path, metavar="FILE", help="text for the budgets to fit and check on")
    add("--json", type=types.output_file, metavar="FILE", help="write the results")
    add("--plot", type=types.plot_file, metavar="FILE", help="draw the error against latency")


def run(arguments: argparse.Namespace) -> None:
    if arguments.method and not arguments.s:
        raise ValueError("--method needs --s, which sets the number of components")
    media = arguments.audio or arguments.images or []
    for source in (arguments.text, arguments.dataset, arguments.calibration, *media):
        types.refuse_overwriting(source, arguments.json, arguments.plot)
    check_outputs(arguments.json, arguments.plot)
    widths = arguments.bits or [8]
    configs = standard_configs(arguments.s or [], arguments.method or "svd") | width_configs(widths)
    if arguments.embeddings:
        configs["embeddings"] = ApproxConfig(embeddings=True)
    for budget in ("max_kl", "max_error"):
        configs |= budget_configs(budget, getattr(arguments, budget), min(widths))
    asks_for_runs = len(configs) > 1 or bool(arguments.cache_bits)
    if bits := arguments.cache_bits:
        configs = {
            f"{name}, cache_bits={bits}".removeprefix("default, "): replace(each, cache_bits=bits)
            for name, each in configs.items()
        }
    config = models.load_config(arguments.model)
    is_converted = check_models(arguments, config, asks_for_runs)
    is_alone = is_converted and not arguments.exact
    inputs = read_inputs(arguments, config)

    with processes.joined() as group:
        threads = sorted(set(arguments.threads or [torch.get_num_threads()]))
        exact, saved = load_models(arguments, is_converted)
        protocol = _protocol(arguments, exact, inputs, group.count)
        warnings = machine.thread_warnings(threads)
        if is_alone:
            configs = {}
            warnings.append(
                "the unpatched model keeps the rounded weights, so errors against it leave out their "
                "rounding: name the original with --exact"
            )
        if models.names_a_head(config) and not models.has_head(exact):
            warnings.append(f"the head of this {models.saved_class(config)} is not scored")
        if protocol["batch"] < arguments.batch:
            warnings.append(f"the windows fill a batch of only {protocol['batch']}, not {arguments.batch}")
        if arguments.windows and protocol["windows"] < arguments.windows:
            warnings.append(f"the input ends after {protocol['windows']} of the {arguments.windows} windows")
        if group.index == 0:
            print(_describe(protocol, models.kind_of(exact.config)), flush=True)
        options: dict[str, Any] = {"decode": inputs.steps, "calibration": inputs.calibration, "saved": saved}
        (runs,) = compare(exact, configs, {"": inputs.batches}, threads, arguments.rounds, **options).values()
        if group.index > 0:
            return

    if is_alone:
        runs = [replace(run, name=UNPATCHED) if run.name == EXACT else run for run in runs]
    print(f"\n{runs_table(runs)}")
    if runs[0].decoding:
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
        write_output(arguments.json, (json.dumps(results, indent=2) + "\n").encode())
    if arguments.plot:
        figure = draw_runs({arguments.model: runs}, by_kl=bool(arguments.max_kl or arguments.max_error))
        image = io.BytesIO()
        figure.savefig(image, format=arguments.plot.suffix[1:].lower(), dpi=DPI)
        write_output(arguments.plot, image.getvalue())


def _protocol(
    arguments: argparse.Namespace, exact: Any, inputs: Inputs, process_count: int
) -> dict[str, Any]:
    """What was measured, as plain data."""
    kind, facts = models.kind_of(exact.config), inputs.facts
    protocol = {
        "model": arguments.model,
        "dtype": models.dtype_name(exact),
        **facts,
        "predicted_tokens": 0,
        "batch": len(inputs.batches[0]),
        "rounds": arguments.rounds,
        "method": (arguments.method or "svd") if arguments.s else None,
        "processes": process_count,
    }
    if kind is Kind.CAUSAL:
        protocol["predicted_tokens"] = facts["tokens"] - facts["windows"]
        if inputs.steps:
            protocol |= {"decode": inputs.steps, "prompt": min(PROMPT_TOKENS, facts["context"])}
    elif inputs.steps:
        protocol |= {"predicted_tokens": inputs.steps * facts["windows"], "decode": inputs.steps}
    else:
        protocol["encoder"] = True
    if models.has_head(exact):
        protocol["head"] = type(exact).__name__
    if arguments.exact:
        protocol["exact"] = arguments.exact
    return protocol


def _describe(protocol: dict[str, Any], kind: Kind) -> str:
    """The protocol in words."""
    lines = {"model": "{model}, {dtype}" + ("; s= runs use {method}" if protocol["method"] else "")}
    if "exact" in protocol:
        lines["exact"] = "{exact}"
    if kind is Kind.SPEECH:
        lines["sound"] = "{windows:,} x up to 30 seconds from {names}"
    elif kind is Kind.VISION:
        lines["images"] = "{windows:,} from {names}"
    elif kind is Kind.WHISPER:
        lines["sound"] = "{windows:,} x 30 seconds from {names}, transcribed as English"
    else:
        last = "; the last has {last_window:,}" if protocol["last_window"] < protocol["context"] else ""
        lines |= {
            "text": "{text}, {reading}",
            "windows": "{windows:,} disjoint, of {context:,} tokens" + last,
        }
    scores, timed = _MEASURED[kind]
    scores += "; and of the logits of its {head_class}" if "head" in protocol else ""
    lines["scores"] = scores + (", by {processes} processes" if protocol["processes"] > 1 else "")
    lines["latency"] = timed + "; {rounds} rounds in turns"
    if "prompt" in protocol:
        lines["decoding"] = (
            "{decode:,} greedy steps after a prompt of {prompt} tokens, whose pass is not timed"
        )
    lines["machine"] = "{hardware}"
    text = "\n".join(["Protocol", *(f"  {name:<9}{line}" for name, line in lines.items())])
    head = {"head": "included" if "head" in protocol else "left out", "head_class": protocol.get("head")}
    names = ", ".join(protocol.get("files", []))
    return text.format(**protocol | head, names=names, hardware=machine.hardware_line())
