"""Time matmul beside the fastest exact product: float32, decomposition and error check included."""

import argparse
import math
from functools import partial
from typing import Any

import torch
from studies import product_speed as speed
from studies.paper.matrices import make_pair

from torchapprox import decompose
from torchapprox.bench.machine import hardware_line
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import interleaved
from torchapprox.ops import exact_matmul
from torchapprox.products import matmul

Case = tuple[str, dict[str, Any]]  # the kind of test matrix, and `matmul`'s keywords

CASES: list[Case] = [
    ("general", {"method": "svd", "s": 1}),
    ("toeplitz", {"method": "circulant", "s": 1}),
    ("general", {"method": "sfft", "s": 1}),
    ("general", {"method": "fourier", "s": 1}),
    ("kappa", {"method": "cycle", "s": 1}),
    ("general", {"tol": 0.02}),
    ("gaussian", {"tol": 0.02}),
    ("gaussian", {"tol": 1e-4}),
    ("general", {"tol": 1e-5}),
]
# No decomposition helps on Gaussian factors, so these show the int8 and exact routes.
TOLERANCE_CASES: list[Case] = [("gaussian", {"tol": tol}) for tol in (0.02, 0.01, 1e-4, 1e-5)]
REUSE_CASES = [
    CASES[6],
    CASES[5],
    ("general", {"method": "svd", "k": 32}),
    ("toeplitz", {"method": "circulant", "k": 12}),
]
SCALING_CASES = [*CASES[:3], CASES[5]]


def label(kind: str, settings: dict[str, Any]) -> str:
    return f"{kind}: " + ", ".join(f"{name}={value}" for name, value in settings.items())


def against_exact(cases: list[Case], size: int, rounds: int, cold: bool) -> None:
    pairs = {kind: make_pair(kind, kind, size, seed=0) for kind in dict(cases)}
    contenders = {
        label(kind, settings): partial(matmul, *pairs[kind], **settings) for kind, settings in cases
    }
    race = speed.race(*pairs[cases[0][0]], contenders, rounds, cold)
    rows = [["exact", race.exact, "1.00", None, None]]
    for name, (kind, settings) in zip(contenders, cases, strict=True):
        route, error = speed.describe_product(*pairs[kind], settings)
        rows.append([name, race.timings[name], f"{race.speedup(name):.2f}", f"{error:.1e}", route])
    print(markdown([f"n = {size}", "ms", "speed-up", "error", "route"], rows))


def scaling(size: int, rounds: int, cold: bool) -> None:
    sizes = (size // 2, size, 2 * size)
    rows = []
    for kind, settings in SCALING_CASES:
        pairs = {str(n): make_pair(kind, kind, n, seed=0) for n in sizes}
        products = {n: partial(matmul, *pair, **settings) for n, pair in pairs.items()}
        between = (lambda: None) if cold else partial(speed.keep_memory_backed, *pairs[str(sizes[-1])])
        timings = interleaved(products, rounds, after_call=between)
        first, _, last = (timing.median for timing in timings.values())
        memory = speed.memory_in_operands(*pairs[str(sizes[-1])], settings)
        rows.append(
            [label(kind, settings), *timings.values(), f"{math.log(last / first, 4):.2f}", f"{memory:.1f}"]
        )
    print(markdown(["", *(f"ms at {n}" for n in sizes), "exponent", "memory, in operands"], rows))
    print(
        f"\nn² log n has the exponent {2 + math.log(math.log(sizes[-1]) / math.log(sizes[0]), 4):.2f} here."
    )


def layer(size: int, rounds: int, cold: bool) -> None:
    rows, weight = torch.randn(size, size // 2), torch.randn(size // 2, 2 * size)
    contenders = {f"s = {s}": speed.published_layer(rows, weight, s) for s in (2, 5, 10)}
    race = speed.race(rows, weight, contenders, rounds, cold)
    table = [[name, timing, f"{race.speedup(name):.2f}"] for name, timing in race.timings.items()]
    print(
        markdown(
            [f"{size} rows, {size // 2}→{2 * size}", "ms", "speed-up"],
            [["exact", race.exact, "1.00"], *table],
        )
    )


def reuse(size: int, rounds: int, cold: bool) -> None:
    """The untimed first round prepares each decomposition."""
    rows = []
    for kind, settings in REUSE_CASES:
        a, b = make_pair(kind, kind, size, seed=0)
        method, k = settings.get("method", "svd"), settings.get("k", 32)
        products = {
            "plain": partial(matmul, a, b, **settings),
            "left": partial(matmul, decompose(a, method, k=k, side="left"), b, **settings),
            "right": partial(matmul, a, decompose(b, method, k=k), **settings),
        }
        between = (lambda: None) if cold else partial(speed.keep_memory_backed, a, b)
        rows.append([label(kind, settings), *interleaved(products, rounds, after_call=between).values()])
    print(markdown([f"ms at n = {size}", "plain factors", "a decomposed", "b decomposed"], rows))


def batches(size: int, rounds: int, cold: bool) -> None:
    width = size // 4
    cases = [((size // 8 or 1, 4, width), (width, width)), ((2000, 8, 8), (2000, 8, 8))]
    rows = []
    for shapes in cases:
        a, b = map(torch.rand, shapes)
        contenders = {"torch": partial(torch.matmul, a, b), "ours": partial(matmul, a, b, tol=0.02)}
        if b.dim() == 2:
            contenders["as one matrix"] = partial(exact_matmul, a.flatten(0, -2), b)
        timings = interleaved(contenders, 5 * rounds)
        ours = timings.pop("ours")
        exact, truth = min(timings.values(), key=lambda timing: timing.median), a.double() @ b.double()
        error = ((contenders["ours"]() - truth).norm(dim=(1, 2)) / truth.norm(dim=(1, 2))).max()
        rows.append(
            [" by ".join(map(str, shapes)), exact, ours, f"{exact.median / ours.median:.2f}", f"{error:.1e}"]
        )
    print(markdown(["uniform, tol=0.02", "exact, ms", "ms", "speed-up", "largest error"], rows))


def main() -> None:
    parts = {
        "methods": partial(against_exact, CASES),
        "tolerance": partial(against_exact, TOLERANCE_CASES),
        **{part.__name__: part for part in (reuse, batches, scaling, layer)},
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--cold", action="store_true", help="do not touch free memory between calls")
    args = parser.parse_args()
    if args.size < 4 or min(args.rounds, args.threads) < 1:
        parser.error("--size must be at least 4, and --rounds and --threads at least 1")
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    print(f"{hardware_line()}; threads: {args.threads}")
    for name in args.part:
        print()
        parts[name](args.size, args.rounds, args.cold)


if __name__ == "__main__":
    main()
