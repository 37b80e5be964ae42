"""The default patch on trained models: layers replaced, error and speed-up. See docs/benchmarks.md."""

import argparse
from pathlib import Path

from studies.trained_models import CASES, HEADER, Inputs, table_rows
from tqdm import tqdm

from torchapprox.bench.machine import hardware_line
from torchapprox.bench.tables import markdown


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--text", type=Path, metavar="FILE", help="English text, for the models of text")
    add(
        "--sst2",
        type=Path,
        metavar="FILE",
        help="SST-2's tab-separated sentences, for sst2, minilm and mpnet",
    )
    add("--images", type=Path, metavar="FOLDER", help="photographs, for ViT and DINOv2")
    add("--speech", type=Path, metavar="FILE", help="a WAV file of English speech, for Whisper")
    add("--models", nargs="+", choices=list(CASES), help="default: all whose input is given")
    add("--rounds", type=int, default=3, help="timed passes of each model (default: 3)")
    add("--threads", type=int, default=1, help="threads in the timed passes (default: 1)")
    arguments = parser.parse_args()

    inputs = Inputs(arguments.text, arguments.sst2, arguments.images, arguments.speech)
    names = arguments.models or [name for name, (needs, _) in CASES.items() if getattr(inputs, needs)]
    if not names:
        parser.error("give at least one of --text, --sst2, --images and --speech")
    for name in names:
        path = getattr(inputs, needs := CASES[name][0])
        if path is None or not path.exists():
            parser.error(f"{name} needs --{needs}" + (f", and {path} does not exist" if path else ""))
    rows = table_rows(names, inputs, arguments.rounds, arguments.threads)
    print(markdown(HEADER, list(tqdm(rows, total=len(names), unit=" models"))))
    print(f"\n{hardware_line()}; timed on {arguments.threads} thread(s), median of {arguments.rounds}")


if __name__ == "__main__":
    main()
