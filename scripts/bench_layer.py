"""One layer beside the fastest exact product: the default, the published layer, growth, and a call's cost.

To hold everything to AVX2 on a newer processor, set
TORCHAPPROX_KERNEL=avx2 ONEDNN_MAX_CPU_ISA=AVX2 MKL_ENABLE_INSTRUCTIONS=AVX2 ATEN_CPU_CAPABILITY=avx2.
"""

from studies import layers

from torchapprox.bench import machine
from torchapprox.cli import arguments as types

PARTS = ["default", "published", "growth", "call"]


def main() -> None:
    parser = types.Parser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS)
    add(
        "--shapes",
        type=types.shape,
        nargs="+",
        default=[(768, 3072), (3072, 768), (2048, 8192)],
        metavar="INxOUT",
    )
    add("--rows", type=types.count, default=1024)
    add("--threads", type=types.thread_count, nargs="+", default=[1, 2])
    add("--rounds", type=types.count, default=5)
    add(
        "--s",
        type=types.positive_number,
        nargs="+",
        default=[10],
        help="for the published layer, on the last shape",
    )
    add("--published-rows", type=types.count, default=4096)
    add(
        "--growth-rows",
        type=types.count,
        nargs="+",
        default=[1000, 2000, 5000, 10000],
        help="on the first shape",
    )
    arguments = parser.parse_args()
    shapes, rounds = arguments.shapes, arguments.rounds

    if "default" in arguments.only:
        print(f"The default layer on {arguments.rows:,} Gaussian rows: median (range) of {rounds} rounds.\n")
        print(
            layers.default_layer_table(shapes, arguments.rows, sorted(set(arguments.threads)), rounds),
            end="\n\n",
        )
    if "published" in arguments.only:
        print(f"The published layer on {arguments.published_rows:,} rows and one thread.\n")
        print(
            layers.published_layer_table(shapes[-1], arguments.published_rows, arguments.s, rounds),
            end="\n\n",
        )
    if "growth" in arguments.only:
        print("The default layer as the rows grow, on one thread.\n")
        print(layers.growth_table(shapes[0], arguments.growth_rows, rounds), end="\n\n")
    if "call" in arguments.only:
        print("One row through a small layer on one thread, where the call costs more than its arithmetic.\n")
        print(layers.call_table(rounds), end="\n\n")
    print(*machine.thread_warnings(arguments.threads), machine.hardware_line(), sep="\n")


if __name__ == "__main__":
    main()
