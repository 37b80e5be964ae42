"""torchapprox beside its peers on a language model's body: latency and KL from the exact model.

The peers are the optional extra `peers`. Converted models are cached, so a second run only measures.
"""

import contextlib
import os
import sys
from importlib import metadata
from pathlib import Path

from torchapprox.bench import limits, machine, models
from torchapprox.bench.peers import contest
from torchapprox.bench.peers.task import Task
from torchapprox.bench.text import builtin_text, dataset_text, read_windows
from torchapprox.bench.tradeoff import plot_peers
from torchapprox.cli import arguments as types

parser = types.Parser(description=__doc__)
parser.add_argument("--model", default=models.GPT2)
parser.add_argument("--dataset", help="text to score, read as rows (default: Python's documentation)")
parser.add_argument("--calibration", help="text for static int8 (default: the windows after those scored)")
parser.add_argument("--calibration-windows", type=types.count, default=8)
parser.add_argument("--context", type=types.context_length)
parser.add_argument("--windows", type=types.count, default=2)
parser.add_argument("--threads", type=types.thread_count, nargs="+", default=[1, 2])
parser.add_argument("--rounds", type=types.count, default=5)
parser.add_argument("--only", nargs="+", choices=list(contest.CONTENDERS), help="stock always runs")
parser.add_argument("--cache", type=Path, default=Path("build", "peers"))
parser.add_argument("--plot", type=types.plot_file)
arguments = parser.parse_args()
os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(arguments.cache.absolute() / "inductor"))

context = limits.choose_context(models.load_config(arguments.model), arguments.context)
tokenizer = models.load_tokenizer(arguments.model)


def batches(source: str | None, skip: int, count: int) -> list:
    text = dataset_text(source) if source else builtin_text()
    windows = read_windows(text, tokenizer, context, skip + count)[skip:]
    if len(windows) < count or len(windows[-1]) < context:
        parser.error(f"{text.name} is shorter than {skip + count} windows")
    return [window[None] for window in windows]


scored = batches(arguments.dataset, 0, arguments.windows)
skipped = 0 if arguments.calibration else arguments.windows
calibration = batches(arguments.calibration or arguments.dataset, skipped, arguments.calibration_windows)
task = Task(models.load_model(arguments.model), calibration, arguments.cache)
chosen = [value for key, value in contest.CONTENDERS.items() if key in ["stock", *(arguments.only or [key])]]
threads = sorted(set(arguments.threads))
with contextlib.redirect_stdout(sys.stderr):  # the converters talk, and stdout is for the table
    bodies, failures = contest.build(task, chosen, threads)
runs = contest.measure(task, bodies, scored, arguments.rounds)

print(f"{arguments.model} without its head, {context:,} tokens: median (range) of {arguments.rounds} rounds.")
print(f"Scored through the exact head, on {len(scored)} windows of {arguments.dataset or 'pydoc_data'}.")
print(f"\n{contest.peers_table(runs)}\n")
for label, reason in failures.items():
    print(f"- {label}: {reason}")
ours, rival = (contest.CONTENDERS[key].label for key in ("default", "openvino-int8"))
for run in (run for run in runs if run.name == ours):
    share = contest.share_of_peak(bodies[ours][run.threads], context, run)
    print(f"- Default, threads = {run.threads}: {share}.")
    peers = [peer for peer in runs if peer.threads == run.threads and "torchapprox" not in peer.name]
    quickest = min(peers, key=lambda peer: peer.timing.median)
    for peer in (peer for peer in peers if peer is quickest or peer.name == rival):
        note = ", the quickest peer" if peer is quickest else ""
        print(f"  It is {peer.timing.median / run.timing.median:.2f}x {peer.name}{note}.")
for warning in machine.thread_warnings(threads):
    print(f"- Warning: {warning}")
packages = [name for name in ("torchao", "onnxruntime", "openvino") if sys.modules.get(name)]
print("\n" + ", ".join([machine.hardware_line(), *(f"{name} {metadata.version(name)}" for name in packages)]))
if arguments.plot:
    plot_peers(runs, arguments.plot)
