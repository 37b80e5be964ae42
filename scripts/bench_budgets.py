"""How well error budgets hold on inputs that the patch never saw, and the speed-up. See docs/budgets.md."""

from collections.abc import Iterable
from pathlib import Path

from studies import whole_model
from studies.accuracy import code_text

from torchapprox.bench.machine import hardware_line
from torchapprox.bench.tables import markdown
from torchapprox.cli import arguments as types
from torchapprox.text import file_text


def main() -> None:
    parser = types.Parser(description=__doc__)
    add = parser.add_argument
    add("--models", nargs="*", default=whole_model.LANGUAGE_MODELS, metavar="ID_OR_FOLDER")
    add("--texts", nargs="+", type=Path, default=[], metavar="FILE", help="to score on, beside Python code")
    add("--max-kl", nargs="*", type=types.positive_number, default=[0.0015, 0.0005], metavar="X")
    add("--max-error", nargs="+", type=types.positive_number, default=[0.015], metavar="X")
    add("--calibration", type=Path, metavar="FILE", help="adds MiniLM, scored on the first of --texts")
    add("--images", type=Path, metavar="FOLDER", help="adds ViT")
    add(
        "--memory", type=types.whole_number(0), metavar="BLOCKS", help="only OPT-1.3B's peak; 0 is all blocks"
    )
    add("--windows", type=types.count, default=8, metavar="N", help="of 512 tokens (default: 8)")
    add("--rounds", type=types.count, default=3, metavar="N", help="timed on one thread (default: 3)")
    arguments = parser.parse_args()
    if arguments.calibration and not arguments.texts:
        parser.error("--calibration needs --texts")
    if arguments.memory is not None:
        print(
            whole_model.budget_memory("facebook/opt-1.3b", arguments.memory, min(arguments.max_kl, default=1))
        )
        print(hardware_line())
        return

    def show(name: str, errors: list[str], rows: Iterable[list[object]]) -> None:
        header = [name, "Patching, s", "Replaced", *errors, "Speed-up"]
        print(markdown(header, list(rows)) + "\n", flush=True)

    for name in arguments.models:
        texts = [*map(file_text, arguments.texts), code_text()]
        rows = whole_model.kl_budgets(name, texts, arguments.max_kl, arguments.windows, arguments.rounds)
        show(name, [text.name for text in texts], rows)
    if arguments.calibration:
        case = whole_model.encoder_case(arguments.calibration, arguments.texts[0])
        show(
            whole_model.MINILM,
            ["Error"],
            whole_model.error_budgets(*case, arguments.max_error, arguments.rounds),
        )
    for unseen in (False, True) if arguments.images else ():
        case = whole_model.vision_case(arguments.images, unseen)
        show(
            f"{whole_model.VIT}, on {'an unseen photograph' if unseen else 'other crops'}",
            ["Error"],
            whole_model.error_budgets(*case, arguments.max_error, arguments.rounds),
        )
    print(hardware_line())


if __name__ == "__main__":
    main()
