"""Compare budgets' reports with the error on fresh input, on seeded hard cases. Under half exits with 1."""

import statistics
import sys

import torch
from studies import hard_budgets
from tqdm import tqdm

from torchapprox.bench.machine import hardware_line
from torchapprox.bench.tables import markdown
from torchapprox.cli import arguments as types


def main() -> None:
    parser = types.Parser(description=__doc__)
    parser.add_argument("--trials", type=types.count, default=200)
    parser.add_argument("--first-seed", type=types.whole_number(0), default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(args.first_seed, args.first_seed + args.trials)
    outcomes = {seed: hard_budgets.trial(seed) for seed in tqdm(seeds, disable=None)}
    ratios = {seed: each.reported / each.fresh for seed, each in outcomes.items() if each.fresh}
    flattered = [seed for seed, ratio in ratios.items() if ratio < 0.5]
    rows: list[tuple[str, object]] = [("Trials", args.trials), ("Left exact", args.trials - len(ratios))]
    if ratios:
        for name, pick in (("lowest", min), ("median", statistics.median), ("highest", max)):
            rows.append((f"Reported / fresh error, {name}", f"{pick(ratios.values()):.2f}"))
    rows.append(("Reported under half", len(flattered)))
    print(f"{hardware_line()}\n\n{markdown(['', 'value'], rows)}")
    if flattered:
        sys.exit("\n".join(f"seed {seed}: {ratios[seed]:.2f}, {outcomes[seed].name}" for seed in flattered))


if __name__ == "__main__":
    main()
