"""The files that `torchapprox bench` writes, and those that it may replace."""

import errno
import json
import os
from pathlib import Path

from torchapprox.outputs import replacing


def check_outputs(results: Path | None, plot: Path | None) -> None:
    """Raises ValueError unless each file is new, empty or an earlier output."""
    if results and plot and results.resolve() == plot.resolve():
        raise ValueError(f"--json and --plot both name {plot}")
    for path, is_ours in ((results, _holds_results), (plot, _holds_a_plot)):
        if path and not _is_stream(path) and path.exists() and path.stat().st_size and not is_ours(path):
            raise ValueError(f"{path} exists and bench did not write it: remove it, or choose another name")


def write_output(path: Path, content: bytes) -> None:
    if not _is_stream(path):
        try:
            with replacing(path.resolve()) as staged:
                staged.write_bytes(content)
            return
        except OSError as error:
            # A file that is mounted by itself, or lies in a read-only folder, can only be written in place.
            if error.errno not in (errno.EBUSY, errno.EACCES, errno.EPERM, errno.EROFS):
                raise
    path.write_bytes(content)


def _is_stream(path: Path) -> bool:
    """A pipe or a device. /dev/stdout is one even where the shell has pointed it at a file."""
    name = os.path.abspath(path)
    return name.startswith(("/dev/std", "/dev/fd/", "/proc/")) or (path.exists() and not path.is_file())


def _holds_results(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            return file.peek(1)[:1] == b"{" and {"runs", "protocol"} <= json.load(file).keys()
        except ValueError:
            return False


def _holds_a_plot(path: Path) -> bool:
    """The plots of released versions bear no mark but that of the library which drew them."""
    return b"matplotlib.org" in path.read_bytes()
