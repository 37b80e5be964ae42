"""Benchmarks of one layer, each beside the fastest exact float32 product."""

import contextlib
import ctypes
import multiprocessing
import platform
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import accumulate

import torch
from torch import nn

from studies.peak_memory import PeakMemory
from studies.setups import Product, onednn_product
from torchapprox import ApproxConfig, ApproxLinear
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import Timing, interleaved, using_threads

Shape = tuple[int, int]  # input and output features

_CHECKED_ROWS = 128
_TRIAL_ROWS = 32
_CALL_SHAPE = (64, 64)
_CALLS_IN_A_TURN = 1000  # one call is too short for the clock
_SLOW_INT_MM = 4  # if `_int_mm` is this many times slower than float32, only a few rows are timed


@torch.inference_mode()
def default_layer_table(shapes: Sequence[Shape], rows: int, threads: Sequence[int], rounds: int) -> str:
    """The default layer on Gaussian input, beside the exact product and a bare `torch._int_mm`."""
    table, notes = [], set()
    for shape in shapes:
        linear, inputs = _gaussian_problem(shape, rows)
        layer = ApproxLinear.from_linear(linear)
        exact = _exact_products(linear, rows)
        integer_product, integer_rows, faults = _bare_int_mm(linear, inputs)
        notes |= faults
        products: dict[str, Product] = {**exact, "layer": layer}
        calls: dict[str, Callable[[], object]] = {
            name: partial(call, inputs) for name, call in products.items()
        }
        # Thread counts take turns too, so that scaling is a ratio within the same rounds.
        contenders = {
            f"{name} {count}": partial(_on_threads, count, call)
            for count in threads
            for name, call in {**calls, "int_mm": integer_product}.items()
        }
        timings = interleaved(contenders, rounds)
        fastest = {count: min(exact, key=lambda name: timings[f"{name} {count}"].median) for count in threads}
        ours = [timings[f"layer {count}"] for count in threads]
        theirs = [timings[f"{fastest[count]} {count}"] for count in threads]
        error = _relative_error(layer(inputs[:_CHECKED_ROWS]), linear, inputs)
        for count, own, baseline in zip(threads, ours, theirs, strict=True):
            integer_seconds = timings[f"int_mm {count}"].median * rows / integer_rows
            scaling = (
                f"{_ratio(ours[0], own)}; {_ratio(theirs[0], baseline)}" if count != threads[0] else None
            )
            versus_integer = f"{integer_seconds / own.median:.2f}x"
            cells = [
                f"{baseline}, {fastest[count]}",
                own,
                _ratio(baseline, own),
                versus_integer,
                scaling,
                error,
            ]
            table.append([_name(shape), count, *cells])
    header = ["Layer", "Threads", "Fastest exact, ms", "Default, ms", "Speed-up", "Against `_int_mm`"]
    return "\n\n".join([markdown([*header, "Thread gain: default; exact", "Error"], table), *sorted(notes)])


@torch.inference_mode()
def published_layer_table(shape: Shape, rows: int, sizes: Sequence[float], rounds: int) -> str:
    """The published layer on one thread. Its error depends on the input's rank, so two are given."""
    linear, inputs = _gaussian_problem(shape, rows)
    low_rank = torch.randn(rows, 32) @ torch.randn(32, shape[0]) / 32**0.5 + 0.01 * inputs
    layers = {f"s={s:g}": ApproxLinear.from_linear(linear, ApproxConfig.first_order(s=s)) for s in sizes}
    exact = _exact_products(linear, rows)
    with using_threads(1):
        timings = interleaved(
            {name: partial(call, inputs) for name, call in (exact | layers).items()}, rounds
        )
    fastest = min(exact, key=lambda name: timings[name].median)
    table = [
        [
            _name(shape),
            name,
            f"{timings[fastest]}, {fastest}",
            timings[name],
            _ratio(timings[fastest], timings[name]),
        ]
        + [_relative_error(layer(source), linear, source) for source in (inputs, low_rank)]
        for name, layer in layers.items()
    ]
    header = ["Layer", "Size", "Fastest exact, ms", "Published, ms", "Speed-up"]
    return markdown([*header, "Error, Gaussian input", "Error, rank 32 + 1% noise"], table)


@torch.inference_mode()
def growth_table(shape: Shape, row_counts: Sequence[int], rounds: int) -> str:
    """The default layer's time and scratch memory as the rows grow, on one thread."""
    linear, inputs = _gaussian_problem(shape, max(row_counts))
    layer = ApproxLinear.from_linear(linear)
    with using_threads(1):
        timings = interleaved({str(rows): partial(layer, inputs[:rows]) for rows in row_counts}, rounds)
    # A process that has run a large call keeps its pages, which would hide the next call's scratch.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        scratch = fresh.submit(_scratch_bytes, shape, sorted(row_counts)).result()
    table = [
        [
            _name(shape),
            f"{rows:,}",
            timings[str(rows)],
            f"{1e6 * timings[str(rows)].median / rows:.1f}",
            f"{size / 1e6:.1f}",
        ]
        for rows, size in zip(sorted(row_counts), scratch, strict=True)
    ]
    return markdown(["Layer", "Rows", "ms", "µs a row", "Peak MB beyond input and output"], table)


def call_table(rounds: int) -> str:
    """What a call of the default layer costs, beside a call of `nn.Linear`, in both modes of inference."""
    linear, row = _gaussian_problem(_CALL_SHAPE, 1)
    layer = ApproxLinear.from_linear(linear)

    def turn(module: nn.Module) -> None:
        for _ in range(_CALLS_IN_A_TURN):
            module(row)

    def microseconds(timing: Timing) -> str:
        values = (timing.median, timing.low, timing.high)
        return "{:.1f} ({:.1f}-{:.1f})".format(*(1e6 * value / _CALLS_IN_A_TURN for value in values))

    table = []
    for mode in (torch.inference_mode, torch.no_grad):
        with mode(), using_threads(1):
            exact, ours = interleaved(
                {"exact": partial(turn, linear), "ours": partial(turn, layer)}, rounds
            ).values()
            cells = [microseconds(exact), microseconds(ours), _ratio(ours, exact)]
            table.append(
                [_name(_CALL_SHAPE), mode.__name__, *cells, _relative_error(layer(row), linear, row)]
            )
    return markdown(["Layer", "Under", "`nn.Linear`, µs", "Default, µs", "Cost against it", "Error"], table)


@torch.inference_mode()
def _scratch_bytes(shape: Shape, row_counts: Sequence[int]) -> list[int]:
    """Each call's scratch memory: its peak resident bytes, minus the outputs and what was resident before."""
    torch.set_num_threads(1)
    linear, inputs = _gaussian_problem(shape, max(row_counts))
    layer = ApproxLinear.from_linear(linear)
    layer(inputs[:1])
    if platform.libc_ver()[0] == "glibc":  # it keeps the pages that fitting freed, where scratch could hide
        ctypes.CDLL(None).malloc_trim(0)
    outputs, watches = [], []
    for rows in row_counts:
        with PeakMemory() as memory:
            outputs.append(layer(inputs[:rows]))  # kept, so that no output reuses another's pages
        watches.append(memory)
    held = accumulate(output.nbytes for output in outputs)
    return [max(0, memory.peak - watches[0].start - size) for memory, size in zip(watches, held, strict=True)]


def _gaussian_problem(shape: Shape, rows: int) -> tuple[nn.Linear, torch.Tensor]:
    torch.manual_seed(0)
    with torch.inference_mode(False):
        linear = nn.Linear(*shape)
        nn.init.normal_(linear.weight, std=shape[0] ** -0.5)
    return linear, torch.randn(rows, shape[0])


def _exact_products(linear: nn.Linear, rows: int) -> dict[str, Product]:
    products: dict[str, Product] = {"MKL" if torch.backends.mkl.is_available() else "BLAS": linear}
    with contextlib.suppress(RuntimeError):
        products["oneDNN"] = onednn_product(linear, rows)
    return products


def _bare_int_mm(linear: nn.Linear, inputs: torch.Tensor) -> tuple[Callable[[], object], int, set[str]]:
    """A call of `torch._int_mm` at the layer's size, how many rows it multiplies, and notes on its faults."""
    codes = torch.randint(-127, 128, inputs.shape, dtype=torch.int8)
    weight = torch.randint(-127, 128, linear.weight.shape, dtype=torch.int8).T
    few, faults = codes[:_TRIAL_ROWS], set()
    if not torch.equal(torch._int_mm(few, weight).double(), few.double() @ weight.double()):
        faults.add("`torch._int_mm` saturates on this processor: its sums are wrong.")
    calls = {"int8": partial(torch._int_mm, few, weight), "float32": partial(linear, inputs[:_TRIAL_ROWS])}
    trial = interleaved(calls, rounds=1, warmup=0)
    if trial["int8"].median > _SLOW_INT_MM * trial["float32"].median:
        codes = codes[:4]
        faults.add(
            "`torch._int_mm` has no quick kernel on this processor and is far slower than float32, so "
            "beating it shows nothing. It was timed on 4 rows and scaled."
        )
    return partial(torch._int_mm, codes, weight), len(codes), faults


def _on_threads(count: int, call: Callable[[], object]) -> None:
    with using_threads(count):
        call()


def _relative_error(outputs: torch.Tensor, linear: nn.Linear, inputs: torch.Tensor) -> str:
    exact = nn.functional.linear(
        inputs[:_CHECKED_ROWS].double(), linear.weight.double(), linear.bias.double()
    )
    return f"{(outputs[:_CHECKED_ROWS] - exact).norm() / exact.norm():.2%}"


def _ratio(baseline: Timing, timing: Timing) -> str:
    return f"{baseline.median / timing.median:.2f}x"


def _name(shape: Shape) -> str:
    return f"{shape[0]}→{shape[1]}"
