"""The default patch beside stock and other exact set-ups, on 1.3B models with random weights."""

from studies import stand_ins
from studies.shapes import SETUPS, shapes_report

from torchapprox.bench import machine
from torchapprox.cli import arguments as types

parser = types.Parser(description=__doc__)
add = parser.add_argument
add(
    "--models",
    nargs="+",
    choices=list(stand_ins.SHAPES),
    default=["facebook/opt-1.3b", "EleutherAI/gpt-neo-1.3B"],
)
add("--blocks", type=types.whole_number(0), default=2, help="0 runs the whole model, with its head")
add("--context", type=types.whole_number(2, 2048), default=2048)
add("--threads", type=types.thread_count, nargs="+", default=[1])
add("--rounds", type=types.count, default=3)
add("--setups", nargs="*", choices=list(SETUPS), default=list(SETUPS), help="the exact set-ups besides stock")
arguments = parser.parse_args()

for name in arguments.models:
    sizes = (arguments.blocks or None, arguments.context, arguments.threads, arguments.rounds)
    print(shapes_report(name, *sizes, arguments.setups), end="\n\n", flush=True)
print(*machine.thread_warnings(arguments.threads), machine.hardware_line(), sep="\n")
