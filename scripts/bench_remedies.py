"""How much each remedy (a step of fitting that cuts the error) lowers the KL. See docs/architecture.md."""

from pathlib import Path

from studies.whole_model import LANGUAGE_MODELS, remedies
from tqdm import tqdm

from torchapprox.bench.machine import hardware_line
from torchapprox.bench.tables import markdown
from torchapprox.cli import arguments as types
from torchapprox.text import builtin_text, file_text


def main() -> None:
    parser = types.Parser(description=__doc__)
    add = parser.add_argument
    add("--models", nargs="+", default=LANGUAGE_MODELS, metavar="ID_OR_FOLDER")
    add("--text", type=Path, metavar="FILE", help="to score on (default: Python's documentation)")
    add("--calibration", type=Path, metavar="FILE", help="other text, which adds a row")
    add("--windows", type=types.count, default=8, metavar="N", help="of 512 tokens (default: 8)")
    add("--seeds", type=types.count, default=1, metavar="N", help="patches to average (default: 1)")
    arguments = parser.parse_args()

    columns = []
    for name in tqdm(arguments.models, unit=" models"):
        text = file_text(arguments.text) if arguments.text else builtin_text()
        columns.append(remedies(name, text, arguments.calibration, arguments.windows, arguments.seeds))
    rows = [[label, *(f"{column[label]:.3g}" for column in columns)] for label in columns[0]]
    print(markdown(["Mean KL, in nats", *arguments.models], rows))
    print(f"\n{hardware_line()}")


if __name__ == "__main__":
    main()
