"""Run a Python command, script or module so that it can load patched models."""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NoReturn

# Holds `ApproxConfig`'s arguments as JSON, if models are to be patched. Child processes inherit it.
PATCH_VARIABLE = "TORCHAPPROX_RUN_PATCH"

_STARTUP = str(Path(__file__).absolute().with_name("startup"))
_NOT_EXECUTABLE, _NOT_FOUND = 126, 127  # a shell's exit statuses
_FLAGS_WITH_A_VALUE = ("--bits", "--cache-bits")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def main(words: list[str]) -> int:
    """Replaces this process with the program. It returns only on a failure, or on Windows."""
    settings, program = _parse(words)
    try:
        return start(_command_line(program), _environment(settings))
    except OSError as error:
        print(f"torchapprox run: error: cannot run {program[0]}: {error.strerror}", file=sys.stderr)
        return _NOT_FOUND if isinstance(error, FileNotFoundError) else _NOT_EXECUTABLE


def _parse(words: list[str]) -> tuple[dict[str, int] | None, list[str]]:
    """The patch's settings, if one is asked for, and the program with its arguments."""
    parser = _Parser(
        prog="torchapprox run",
        usage="%(prog)s [--patch [FLAG ...]] (COMMAND | SCRIPT.py | -m MODULE) [ARGUMENT ...]",
        description=__doc__,
        allow_abbrev=False,
    )
    parser.add_argument("--patch", action="store_true", help="patch each model that it loads on a CPU")
    parser.add_argument("--bits", type=int, choices=(4, 5, 8), help="for each weight (default: 8)")
    parser.add_argument(
        "--cache-bits",
        type=int,
        choices=(8,),
        help="for each cached key and value (default: the model's dtype)",
    )
    # Split by hand, so that argparse never sees, and so never changes, the program's own arguments.
    end = 0
    while end < len(words) and words[end].startswith("-") and words[end] not in ("-m", "--"):
        end += 2 if words[end] in _FLAGS_WITH_A_VALUE else 1
    options, program = parser.parse_args(words[:end]), words[end:]
    program = program[1:] if program[:1] == ["--"] else program
    if program in ([], ["-m"]):
        parser.error("name a command, a script, or -m and a module")
    given = {name: value for name in ("bits", "cache_bits") if (value := getattr(options, name))}
    if given and not options.patch:
        parser.error(f"--{min(given).replace('_', '-')} needs --patch")
    return {"bits": 8} | given if options.patch else None, program


def _command_line(program: list[str]) -> list[str]:
    name = program[0]
    if name == "-m" or (name.endswith(".py") and os.path.isfile(name)):
        return [sys.executable, *program]
    # This environment's commands come first, even if it is not activated: they can import torchapprox.
    if found := shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name):
        return [found, *program[1:]]
    if os.path.isfile(name) or os.path.isfile(os.path.join(name, "__main__.py")):
        return [sys.executable, *program]
    raise FileNotFoundError(0, "there is no such command or script")


def _environment(settings: dict[str, int] | None) -> dict[str, str]:
    """Every Python that starts in this environment imports `startup/sitecustomize.py`."""
    environment = {name: value for name, value in os.environ.items() if name != PATCH_VARIABLE}
    given = environment["PYTHONPATH"].split(os.pathsep) if environment.get("PYTHONPATH") else []
    environment["PYTHONPATH"] = os.pathsep.join([_STARTUP, *(each for each in given if each != _STARTUP)])
    if settings is not None:
        environment[PATCH_VARIABLE] = json.dumps(settings)
    return environment


def start(command: list[str], environment: dict[str, str]) -> int:
    """Replaces this process with the command, or on Windows waits for it."""
    if sys.platform == "win32":  # it has no exec, and its console sends Ctrl-C to the child too
        signal.signal(signal.SIGINT, lambda *_: None)
        return subprocess.call(command, env=environment)
    # Python ignores these two signals, and the program would inherit that.
    ignored = {each: signal.signal(each, signal.SIG_DFL) for each in (signal.SIGPIPE, signal.SIGXFSZ)}
    try:
        os.execve(command[0], command, environment)
    finally:
        for number, handler in ignored.items():
            signal.signal(number, handler)
