"""Predicts, with llvm-mca, the share of its peak that each register tile reaches on untimed processors.

It compiles the tiles with the library's flags, and simulates each one's innermost loop with every operand in
the first-level cache. The peak is a loop of nothing but the tile's multiply instruction. It needs g++,
aarch64-linux-gnu-g++ and llvm-mca 19 or newer, on x86-64.
"""

import argparse
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

CSRC = Path(__file__).parents[1] / "csrc"
_FLAGS = "-std=c++17 -O2 -ffp-contract=off -fno-math-errno -fno-exceptions -fno-rtti -fPIC"


class Kernel(NamedTuple):
    compiler: str
    triple: str
    cores: tuple[str, ...]
    dot: str  # an instruction for the peak's loop, with a place for the number of its sum
    fma: str


KERNELS = {
    "avx512": Kernel(
        "g++ -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni -mfma",
        "x86_64",
        ("sapphirerapids", "znver4"),
        "vpdpbusd %zmm30, %zmm31, %zmm{}",
        "vfmadd231ps %zmm30, %zmm31, %zmm{}",
    ),
    "avxvnni": Kernel(
        "g++ -mavx2 -mfma -mf16c -mavxvnni",
        "x86_64",
        ("alderlake",),
        "{{vex}} vpdpbusd %ymm14, %ymm15, %ymm{}",
        "vfmadd231ps %ymm14, %ymm15, %ymm{}",
    ),
    "neon": Kernel(
        "aarch64-linux-gnu-g++ -march=armv8.2-a+dotprod -fno-schedule-insns",
        "aarch64",
        ("neoverse-v2", "neoverse-n1"),
        "sdot v{}.4s, v30.16b, v31.4b[0]",
        "fmla v{}.4s, v30.4s, v31.4s",
    ),
}

# Each tile's call, in the terms of the function below.
TILES = {
    "int8, six rows": "dot_tile<6, kTilePanels>(layer, codes, weights, offsets, {weights, count}, *sums)",
    "int8, one row": "stream_tile<1, kStreams<1>>(layer, codes, weights, count, sums)",
    "int8, four rows": "stream_tile<4, kStreams<4>>(layer, codes, weights, count, sums)",
    "4 bits, one row": "packed_tile<4, 1>(layer, rows, weights, count, streams, sums)",
    "5 bits, one row": "packed_tile<5, 1>(layer, rows, weights, count, streams, sums)",
    "4 bits, four rows": "packed_tile<4, 4>(layer, rows, weights, count, streams, sums)",
    "float32": """Tile<kTileRows, kTileVectors> tile{};
        const auto right = [&](int64_t i, int v) { return floats + i * kGroup + v * kLanes; };
        tile.add_product(floats, streams, 1, count, right);
        tile.each([&](int r, int v, Floats& value) { sums->values[r][v] = (Ints)value; })""",
}
_SOURCE = """#define TA_ISA {name}
#include "simd/{name}.h"
#include "simd/common.h"
#include "simd/tile.h"
#include "simd/values.h"
#include "kernels/linear/multiply.h"
extern "C" void tile(const Layer& layer, const uint8_t* codes, const int8_t* weights, const Ints* offsets,
    const SignedRun* rows, const float* floats, int64_t count, int64_t streams, Sums* sums) {{
  {call};
}}
"""
_MULTIPLY = re.compile(r"vpdpbusd|sdot|vfmadd|fmla")
_SPILL = re.compile(r"[xyz]mm.*\(%r[sb]p\)|\(%r[sb]p\).*[xyz]mm|\b[qd]\d+, .*\[sp")


def _run(command: str, text: str) -> str:
    return subprocess.run(
        command.split(), input=text, text=True, check=True, stdout=subprocess.PIPE, cwd=CSRC
    ).stdout


def inner_loop(assembly: str) -> list[str]:
    """The instructions of the shortest loop that holds a multiply."""
    lines, labels, loops = [], {}, []
    for line in map(str.strip, assembly.splitlines()):
        if line.endswith(":"):
            labels[line[:-1]] = len(lines)
        elif line and line[0] not in ".#/":
            lines.append(line)
            if re.match(r"j|b\.?[a-z]{0,2}\s|cbn?z", line) and (target := line.split()[-1]) in labels:
                loops.append(lines[labels[target] :])
    return min((loop for loop in loops if any(map(_MULTIPLY.search, loop))), key=len)


def cycles_for_a_multiply(loop: list[str], command: str) -> float:
    report = _run(
        f"{command} -iterations=200 -instruction-info=false -resource-pressure=false", "\n".join(loop)
    )
    cycles = int(re.findall(r"Total Cycles:\s+(\d+)", report)[0])
    return cycles / 200 / sum(map(bool, map(_MULTIPLY.search, loop)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--llvm-mca", default="llvm-mca-19", metavar="COMMAND")
    parser.add_argument("--loops", action="store_true", help="print each loop too")
    arguments = parser.parse_args()
    print("| Kernel | Core | Tile | Share of peak | Vectors read from the stack |\n|---|---|---|---|---|")
    for name, kernel in KERNELS.items():
        for title, call in TILES.items():
            assembly = _run(
                f"{kernel.compiler} {_FLAGS} -I. -S -o - -x c++ -", _SOURCE.format(name=name, call=call)
            )
            loop, instruction = inner_loop(assembly), kernel.fma if title == "float32" else kernel.dot
            bare = [instruction.format(index) for index in range(14 if name == "avxvnni" else 28)]
            spills = sum(map(bool, map(_SPILL.search, loop)))
            for core in kernel.cores:
                command = f"{arguments.llvm_mca} -mtriple={kernel.triple} -mcpu={core}"
                share = cycles_for_a_multiply(bare, command) / cycles_for_a_multiply(loop, command)
                print(f"| {name} | {core} | {title} | {share:.0%} | {spills} |")
            if arguments.loops:
                print("\n".join(loop))


if __name__ == "__main__":
    main()
