"""Print the paper's three tables: the least s that reaches 5% and 1% error, beside the published one."""

import argparse
import sys
from pathlib import Path

from studies.paper.published_tables import PUBLISHED
from studies.paper.reproduction import Draws, table_header, table_row
from tqdm import tqdm

from torchapprox.bench.tables import markdown
from torchapprox.text.errors import one_line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="folder with matrices/, images/ and text/, for the real matrices"
    )
    parser.add_argument("--draws", type=int, default=10, help="draws to average each error over (default 10)")
    parser.add_argument("--method", nargs="+", choices=list(PUBLISHED), default=list(PUBLISHED))
    parser.add_argument(
        "--matrix", nargs="+", help="only rows whose left factor is one of these, such as toeplitz"
    )
    args = parser.parse_args()
    pairs = list(dict.fromkeys(names for method in args.method for names in PUBLISHED[method]))
    known = sorted({left for left, _ in pairs})
    if args.draws < 1:
        parser.error("--draws must be at least 1")
    if unknown := set(args.matrix or []) - set(known):
        parser.error(f"--matrix {', '.join(sorted(unknown))} is not one of {', '.join(known)}")

    rows: dict[str, list[list[str]]] = {method: [] for method in args.method}
    for names in tqdm([names for names in pairs if names[0] in (args.matrix or known)], disable=None):
        try:
            draws = Draws(names, args.draws, args.data)
        except (OSError, ImportError) as error:
            tqdm.write(f"Skipping {' × '.join(names)}: {one_line(error)} (see --data)", file=sys.stderr)
            continue
        for method in rows:
            if names in PUBLISHED[method]:
                rows[method].append(table_row(method, names, draws))
    for method, table in rows.items():
        print(f"\n### {method}\n\n{markdown(table_header(method), table)}")


if __name__ == "__main__":
    main()
