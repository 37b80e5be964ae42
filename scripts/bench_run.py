"""An unchanged script, alone and under `torchapprox run --patch`: its start-up time and its speed."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

import torch

from torchapprox.bench import machine
from torchapprox.cli import arguments as types

# Each program defines work(count), and knows nothing of torchapprox.
EMBED = """
from pydoc_data.topics import topics
from sentence_transformers import SentenceTransformer
passages = [each for text in topics.values() for each in text.split("\\n\\n") if len(each) > 200]
model = SentenceTransformer(sys.argv[1], device="cpu")
def work(count):
    return model.encode(passages[:count], convert_to_tensor=True)
"""
PREDICT = """
from pydoc_data.topics import topics
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer
tokens = AutoTokenizer.from_pretrained(sys.argv[1])(topics["assert"] + topics["import"]).input_ids
model = AutoModelForCausalLM.from_pretrained(sys.argv[1], dtype="float32")
@torch.no_grad()
def work(count):
    return model(torch.tensor([tokens[:count]]), logits_to_keep=1).logits[0]
"""
TIMED = """
import json, sys, time
{program}
work(1)
ready = time.time()
result = work(int(sys.argv[2]))
print(json.dumps([ready, time.time() - ready, result.tolist()]))
"""
RUN = [
    sys.executable,
    "-c",
    "import sys, torchapprox_launcher as each; sys.exit(each.main())",
    "run",
    "--patch",
]

parser = types.Parser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--causal", action="store_true", help="it is a language model, which reads one prompt")
parser.add_argument(
    "--count", type=types.count, default=256, help="passages to embed, or the prompt's tokens"
)
parser.add_argument("--rounds", type=types.count, default=5)
arguments = parser.parse_args()


def start(launcher: list[str], cache: str) -> tuple[float, float, torch.Tensor]:
    """The seconds until the first result, the seconds of the work, and its result."""
    program = TIMED.format(program=PREDICT if arguments.causal else EMBED)
    command = [*launcher, sys.executable, "-c", program, arguments.model, str(arguments.count)]
    began = time.time()
    done = subprocess.run(
        command, env=os.environ | {"TORCHAPPROX_CACHE": cache}, capture_output=True, text=True
    )
    if done.returncode or (launcher and "torchapprox: patched" not in done.stderr):
        sys.exit(done.stderr)
    ready, seconds, result = json.loads(done.stdout)
    return ready - began, seconds, torch.tensor(result)


def spread(values: list[float]) -> str:
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


with tempfile.TemporaryDirectory() as folder:
    first = start(RUN, folder)
    dense, patched = zip(
        *[(start([], folder), start(RUN, folder)) for _ in range(arguments.rounds)], strict=True
    )

print(f"{arguments.model}: medians of {arguments.rounds} rounds, with their ranges.\n")
print("| Start | Seconds to the first result | Seconds for the work |\n|---|---|---|")
for name, runs in {"Dense": dense, "Patched, first": [first], "Patched, later": patched}.items():
    print(f"| {name} | {spread([run[0] for run in runs])} | {spread([run[1] for run in runs])} |")
pairs = list(zip(dense, patched, strict=True))
exact, ours = dense[0][2], patched[0][2]
print(f"\nA later start takes {spread([b[0] - a[0] for a, b in pairs])} seconds more than a dense one.")
print(f"The work is {spread([a[1] / b[1] for a, b in pairs])} times as quick.")
print(f"The result's relative error is {(ours - exact).norm() / exact.norm():.2%}.")
print(machine.hardware_line())
