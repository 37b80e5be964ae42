"""Draw the paper's figures: spectra, error against size with its estimates, and run time against size."""

import argparse
from pathlib import Path

import torch
from studies.paper import figures
from studies.paper.reproduction import PAPER_SIZE

from torchapprox.bench.machine import hardware_line
from torchapprox.bench.tables import markdown

FIGURES = ["spectra", "errors", "times"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for matmul_<figure>.png")
    parser.add_argument("--figure", nargs="+", choices=FIGURES, default=FIGURES)
    parser.add_argument("--sizes", nargs="+", type=int, default=[175, 350, 500, 700, 1000, 1400, 2000])
    parser.add_argument("--draws", type=int, default=3, help="draws to average each error over")
    parser.add_argument("--rounds", type=int, default=9, help="timed calls of each product")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    if min(*args.sizes, args.draws, args.rounds, args.threads) < 1:
        parser.error("--sizes, --draws, --rounds and --threads must be at least 1")
    sizes = sorted(set(args.sizes))
    torch.set_num_threads(args.threads)
    args.out.mkdir(parents=True, exist_ok=True)

    for name in args.figure:
        if name == "spectra":
            figure = figures.spectra(min(PAPER_SIZE, sizes[-1]))
        elif name == "errors":
            figure = figures.errors(sizes, args.draws)
        else:
            figure, table = figures.run_times(sizes, args.rounds)
            print(f"{hardware_line()}; threads: {args.threads}\n")
            print(markdown(["A × B", "product", "ahead from", *(f"n = {size}" for size in sizes)], table))
        path = args.out / f"matmul_{name}.png"
        figure.savefig(path, dpi=90)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
