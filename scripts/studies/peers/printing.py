"""What a contest prints, and the files that it writes."""

import argparse
import json
import sys
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from studies.peers.entrants import Checkpoint
from studies.peers.plot import plot_whole_models
from studies.peers.results import Result, results_data, results_table
from torchapprox.bench import machine

# The peers' package names, by the names of their modules.
_PACKAGES = {name: name for name in ("torchao", "onnxruntime", "openvino", "ctranslate2")} | {
    "llama_cpp": "llama-cpp-python"
}


def introduce(
    checkpoint: Checkpoint, config: Any, ready: Mapping[str, object], failures: Mapping[str, str]
) -> None:
    print_failures(failures)
    if not ready:
        raise ValueError("none of the chosen contenders can run")
    loaded = f"as it loads ({str(config.dtype).removeprefix('torch.')})" if config.dtype else "as it loads"
    how = loaded if checkpoint.dtype == "auto" else f"in {checkpoint.dtype}"
    print("\n" * bool(failures) + f"{checkpoint.name}. torchapprox patches it {how}, with no data.")


def print_failures(failures: Mapping[str, str]) -> None:
    for label, reason in failures.items():
        print(f"- {label}: {reason}")


def report(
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
        data["versions"] |= peer_versions()
        data["warnings"] = machine.thread_warnings(arguments.threads)
        arguments.json.write_text(json.dumps(data, indent=2, default=str) + "\n", encoding="utf-8")
    if arguments.plot:
        plot_whole_models(records, Path(arguments.model).name, arguments.plot)


def peer_versions() -> dict[str, str]:
    return {name: metadata.version(name) for module, name in _PACKAGES.items() if sys.modules.get(module)}
