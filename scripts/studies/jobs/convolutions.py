"""Single convolutions beside oneDNN with channels last. It shows which shapes a patch should take."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchapprox as ta
from studies.jobs.contest import timed
from torchapprox.bench import machine
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import take_turns, using_threads
from torchapprox.cli import arguments as types
from torchapprox.nn import LayerConfig
from torchapprox.patching.select.convolutions import conv_is_no_faster

# Input channels, output channels, taps along each axis, and the image's side.
SHAPES = [
    *((inputs, outputs, 3, 56) for inputs, outputs in ((64, 64), (96, 96), (16, 128))),
    *((size, size, 3, 3584 // size) for size in (128, 256, 512)),
    *((inputs, outputs, 1, 56) for inputs, outputs in ((256, 64), (64, 256), (128, 128))),
    (512, 128, 1, 28),
    (256, 1024, 1, 14),
    (2048, 512, 1, 7),
]
_CALLS = 5  # in each turn


def _on_onednn(conv: Any, image: Tensor) -> Tensor:
    """On one thread torch gives a 1 × 1 kernel to MKL, so this asks for oneDNN by name."""
    return torch.mkldnn_convolution(
        image, conv.weight, conv.bias, conv.padding, conv.stride, conv.dilation, 1
    )


def _seconds(call: Callable[[], Tensor]) -> float:
    return min(timed(call).seconds for _ in range(_CALLS))


@torch.no_grad()
def _row(inputs: int, outputs: int, taps: int, side: int, rounds: int) -> list[str]:
    conv = nn.Conv2d(inputs, outputs, taps, padding=taps // 2).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    image, ours = torch.randn(1, side, side, inputs).movedim(-1, 1), ta.ApproxConv.from_conv(conv)
    ways = {"ours": partial(ours, image), "torch": partial(conv, image)}
    if torch.backends.mkldnn.is_available():
        ways["oneDNN"] = partial(_on_onednn, conv, image)
    timings = take_turns({name: partial(_seconds, call) for name, call in ways.items()}, rounds)
    own = timings.pop("ours").median
    exact = min(each.median for each in timings.values())
    error = (ours(image) - conv(image)).norm() / conv(image).norm()
    cells = [f"{inputs} → {outputs}", f"{taps} × {taps}", f"{side} × {side}", f"{exact * 1e3:.2f}"]
    return [
        *cells,
        f"{exact / own:.2f}×",
        f"{error:.2%}",
        "no" if conv_is_no_faster(conv, LayerConfig()) else "yes",
    ]


def main(argv: Sequence[str]) -> None:
    parser = types.Parser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--rounds", type=types.count, default=7, help="turns that each way takes")
    parser.add_argument("--threads", type=types.count, default=1, help="for every way")
    flags = parser.parse_args(argv)
    with using_threads(flags.threads), torch.random.fork_rng():
        torch.manual_seed(0)
        rows = [_row(*shape, flags.rounds) for shape in SHAPES]
    print(markdown(["Channels", "Kernel", "Image", "Exact ms", "Speed", "Error", "A patch takes it"], rows))
    print(f"\nMedians of {flags.rounds} rounds. {machine.hardware_line()}")
