"""Print versions, processor features, the kernel in use and the number of threads."""

import argparse
import json

import torch

from torchapprox.bench import machine
from torchapprox.cli.arguments import add_output_format


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_format(parser)


def run(arguments: argparse.Namespace) -> None:
    facts = {**machine.describe(), "threads": torch.get_num_threads()}
    if arguments.format == "json":
        print(json.dumps(facts, indent=2))
        return
    lines = {**facts.pop("versions"), **facts, "features": " ".join(facts["features"]) or "none detected"}
    for name, value in lines.items():
        print(f"{name:<14}{value}")
