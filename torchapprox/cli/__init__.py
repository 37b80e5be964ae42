"""The `torchapprox` command. Each subcommand is a module with `add_arguments` and `run`.

The exception is the subcommand `run`, which is in `torchapprox_launcher`.
"""

import os
import sys
import warnings
from collections.abc import Sequence

import transformers

from torchapprox import __version__
from torchapprox.cli import bench, convert, info, report
from torchapprox.cli.arguments import Parser
from torchapprox.text.errors import one_line
from torchapprox_launcher import run

__all__ = ["main"]

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. A failure that the user can mend is one line on stderr."""
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["run"]:
        return run.main(words[1:])
    os.environ.pop(run.PATCH_VARIABLE, None)  # under `run --patch`, the exact model must still be exact
    parser = Parser(prog="torchapprox", description="Fast approximate linear layers, with measured error.")
    parser.add_argument("--version", action="version", version=f"torchapprox {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for name, module in {"bench": bench, "convert": convert, "report": report, "info": info}.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    commands.add_parser("run", help=run.__doc__)
    arguments = parser.parse_args(words)

    if not sys.stderr.isatty():
        transformers.logging.disable_progress_bar()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except (ValueError, OSError, MemoryError) as error:
        print(f"torchapprox {arguments.command}: error: {one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"torchapprox {arguments.command}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
