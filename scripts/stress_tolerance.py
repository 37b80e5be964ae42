"""Count how often matmul misses `tol` with no warning, on seeded hard products. A miss exits with 1."""

import sys

import torch
from studies import stress
from tqdm import tqdm

from torchapprox.bench.machine import hardware_line
from torchapprox.bench.tables import markdown
from torchapprox.cli import arguments as types


def main() -> None:
    parser = types.Parser(description=__doc__)
    parser.add_argument("--trials", type=types.count, default=10_000)
    parser.add_argument("--first-seed", type=types.whole_number(0), default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    summary = stress.run(tqdm(range(args.first_seed, args.first_seed + args.trials), disable=None))
    rows = [
        ("Trials", args.trials),
        *((f"Route: {route}", count) for route, count in summary.routes.most_common()),
        ("Warned", summary.warned),
        ("Warned, with an error under half of a tol over 1e-15", len(summary.needless_warnings)),
        ("Missed in silence", len(summary.silent_misses)),
        ("Largest error / tol on an approximate route", f"{summary.closest:.2f}"),
    ]
    print(f"{hardware_line()}\n\n{markdown(['', 'count'], rows)}")
    if summary.needless_warnings:
        print(f"\nSeeds that were warned without need: {summary.needless_warnings}")
    if summary.silent_misses:
        sys.exit(f"tol was missed in silence with the seeds {summary.silent_misses}")


if __name__ == "__main__":
    main()
