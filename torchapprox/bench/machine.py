"""Describe the machine and the versions that a measurement ran on."""

import platform
import subprocess
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from torchapprox import __version__, ops
from torchapprox.resources import core_count


def processor_name() -> str:
    if sys.platform == "darwin":
        command = ["sysctl", "-n", "machdep.cpu.brand_string"]
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
    listing = Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def thread_warnings(threads: Iterable[int]) -> list[str]:
    cores = core_count()
    return [
        f"{count} threads on {cores} core{'s' * (cores > 1)}: they take turns, so these times do not show "
        f"what {count} cores would give"
        for count in threads
        if count > cores
    ]


def describe() -> dict[str, Any]:
    """Versions, processor and kernel, as plain data."""
    libraries = {name: metadata.version(name) for name in ("torch", "transformers", "datasets", "accelerate")}
    return {
        "versions": {"torchapprox": __version__, "python": platform.python_version(), **libraries},
        "system": f"{platform.system()} {platform.machine()}",
        "processor": processor_name(),
        "features": ops.processor_features(),
        "cores": core_count(),
        "kernel": ops.kernel_name(),
    }


def hardware_line() -> str:
    """One line to print beside every table of timings."""
    return (
        f"{processor_name()} ({', '.join(ops.processor_features()) or platform.machine()}), "
        f"{core_count()} cores, {platform.system()}; kernel {ops.kernel_name()}; "
        f"torch {torch.__version__}, transformers {metadata.version('transformers')}"
    )
