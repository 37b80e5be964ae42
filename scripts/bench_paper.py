"""The paper's language-model benchmark: exact against the published layer at each s, and the default patch.

The paper's own batches had 29,000 to 53,000 tokens, the largest being `--batch 30 --context 1775`.
"""

import json
from pathlib import Path

import torch
from studies import stand_ins
from studies.paper import inputs

from torchapprox.bench import limits, machine, models, processes
from torchapprox.bench.compare import compare, runs_table, standard_configs
from torchapprox.bench.tradeoff import plot_runs
from torchapprox.cli import arguments as types
from torchapprox.text import dataset_or_builtin_text, read_windows, stack_windows

INPUTS = ["sentence", "passage", "text"]

parser = types.Parser(description=__doc__)
add = parser.add_argument
add("--models", nargs="+", default=["facebook/opt-125m", "facebook/opt-1.3b", "EleutherAI/gpt-neo-1.3B"])
add("--allow-pickle", action="store_true", help="load a .bin checkpoint where there are no safetensors")
add("--random-weights", action="store_true", help="build the shapes and download nothing: latency only")
add("--blocks", type=types.count, help="with --random-weights, build only this many blocks")
add("--inputs", nargs="+", choices=INPUTS, default=INPUTS)
add("--passage", type=Path, help="shifted copies of a passage, one a line (default: of the built-in text)")
add("--dataset", help="the ordinary text, read as rows (default: Python's documentation)")
add("--context", type=types.context_length)
add("--batch", type=types.whole_number(1, limits.MAX_BATCH), default=8)
add("--s", type=types.positive_number, nargs="+", default=[2, 5, 10, 20, 40, 50])
add("--threads", type=types.thread_count, nargs="+", default=[1, 14])
add("--rounds", type=types.count, default=3)
add("--warmup", type=types.whole_number(0), default=1, help="untimed rounds; scoring warms the models too")
add("--no-default", action="store_true", help="leave out the default patch")
add("--no-score", action="store_true", help="latency only")
add("--json", type=types.output_file)
add("--plot", type=types.plot_file)
arguments = parser.parse_args()
if arguments.blocks and not arguments.random_weights:
    parser.error("--blocks needs --random-weights")


def workloads(name: str, config: object) -> dict[str, list[torch.Tensor]]:
    rows, context = arguments.batch, limits.choose_context(config, arguments.context)
    limits.check_batch(config, rows, context)
    if arguments.random_weights:
        ids = torch.randint(config.vocab_size, (rows, context), generator=torch.Generator().manual_seed(0))
        return {"random weights and tokens: latency only": [ids]}
    tokenizer = models.load_tokenizer(name)
    found = {}
    if "sentence" in arguments.inputs:
        found["one sentence, repeated"] = [inputs.repeated_sentence(tokenizer, rows, context)]
    if "passage" in arguments.inputs:
        found["shifted copies of a passage"] = [
            inputs.shifted_passage(tokenizer, rows, context, arguments.passage)
        ]
    if "text" in arguments.inputs:
        text = dataset_or_builtin_text(arguments.dataset, tokenizer)
        found[Path(text.name).name] = stack_windows(read_windows(text, tokenizer, context, rows), rows)
    return found


def measure(name: str) -> dict:
    if arguments.random_weights:
        model = stand_ins.random_model(name, arguments.blocks)
        batches = workloads(name, model.config)
    else:
        config = models.load_config(name)
        models.check_scorable(config, name)
        batches = workloads(name, config)
        model = models.load_model(name, allow_pickle=arguments.allow_pickle)
    sizes = (sorted(set(arguments.threads)), arguments.rounds)
    configs = standard_configs(arguments.s)
    if arguments.no_default:
        del configs["default"]
    scored = not (arguments.random_weights or arguments.no_score)
    found = compare(model, configs, batches, *sizes, scored=scored, warmup=arguments.warmup)
    label = f"{name} ({arguments.blocks} blocks)" if arguments.blocks else name
    return {
        "{}, {} x {:,} tokens\n{}".format(label, *batches[kind][0].shape, kind): runs
        for kind, runs in found.items()
        if runs
    }


panels = {}
with processes.joined():
    for name in arguments.models:
        try:
            measured = measure(name)
        except ValueError as error:
            parser.exit(
                1, f"{error}\n" + "--random-weights needs no checkpoint.\n" * (not arguments.random_weights)
            )
        for title, runs in measured.items():
            print(title.replace("\n", "; "), runs_table(runs), sep="\n\n", end="\n\n", flush=True)
        panels |= measured

if panels:  # under a launcher, only the first process has any
    warnings = machine.thread_warnings(arguments.threads)
    print(*(f"Warning: {warning}." for warning in warnings), machine.hardware_line(), sep="\n")
    if arguments.json:
        results = {
            title.replace("\n", "; "): [run.as_data() for run in runs] for title, runs in panels.items()
        }
        record = {"results": results, "random_weights": arguments.random_weights, "warnings": warnings}
        arguments.json.write_text(json.dumps(record | machine.describe(), indent=2) + "\n", encoding="utf-8")
    if arguments.plot:
        plot_runs(panels, arguments.plot)
