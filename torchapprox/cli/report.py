"""Print what was done to each layer of a converted model."""

import argparse
import json
from pathlib import Path

from torchapprox.cli.arguments import add_output_format


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="written by convert or save_pretrained")
    add_output_format(parser)


def run(arguments: argparse.Namespace) -> None:
    from torchapprox.checkpoints.convert import saved_report

    report = saved_report(arguments.folder)
    print(json.dumps(report.to_dict(), indent=2) if arguments.format == "json" else report)
