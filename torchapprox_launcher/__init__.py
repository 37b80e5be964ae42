"""The `torchapprox` command's entry point, and its `run` subcommand.

It lies outside the `torchapprox` package, whose import loads torch and transformers. That takes seconds,
which the program that `run` starts would then spend again. For any other subcommand it becomes
`python -m torchapprox`, so it imports nothing of that package.
"""

import os
import sys
from collections.abc import Sequence

from torchapprox_launcher import run


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["run"]:
        return run.main(words[1:])
    # -P keeps the working folder off the path, as it is for any installed command.
    return run.start([sys.executable, "-P", "-m", "torchapprox", *words], dict(os.environ))
