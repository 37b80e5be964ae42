"""The processors and memory that this process may use: the machine's, or less under a container's limits.

Linux keeps those limits in control groups, which neither torch nor psutil reads.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
import torch

_PROCESS = Path("/proc/self")
_PROCESSORS = Path("/sys/devices/system/cpu")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
_HELD_MEMORY = ("anon", "shmem"), ("total_rss", "total_shmem")  # in memory.stat, of v2 and of v1


def core_count() -> int:
    """The logical cores that this process may run on, or its quota of them if that is less."""
    cores = len(_allowed_cores())
    return min(cores, _quota() or cores)


def total_memory() -> int:
    return min([psutil.virtual_memory().total, *(limit for _, limit in _memory_limits())])


def available_memory() -> int:
    """Cached files count as available, since the system drops them when it must."""
    spare = (max(limit - _held_memory(group), 0) for group, limit in _memory_limits())
    return min([psutil.virtual_memory().available, *spare])


def fit_threads_to_quota() -> None:
    """Lowers torch's number of threads to the quota, unless the user has chosen one.

    A cap on our kernels alone would not do: the threads of each of torch's operators spin after it.
    """
    if any(map(os.environ.get, _THREAD_VARIABLES)) or (quota := _quota()) is None:
        return
    if quota < (threads := torch.get_num_threads()) and threads in _default_thread_counts():
        torch.set_num_threads(quota)


def _default_thread_counts() -> set[int | None]:
    """torch does not tell its default. That is the physical cores: all, or with MKL the allowed ones."""
    siblings = {
        _read(_PROCESSORS / f"cpu{core}/topology/thread_siblings_list") or core for core in _allowed_cores()
    }
    return {psutil.cpu_count(logical=False), len(siblings)}


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _quota() -> int | None:
    """The tightest limit on processor time, in cores, rounded up."""
    quotas = []
    for group in _groups("cpu"):
        words = _read(group / "cpu.max").split()
        with suppress(ValueError):  # no limit is "max" in v2, and -1 in v1
            time, period = map(int, words or [_read(group / f"cpu.cfs_{x}_us") for x in ("quota", "period")])
            if time > 0 and period > 0:
                quotas.append(math.ceil(time / period))
    return min(quotas, default=None)


def _memory_limits() -> Iterator[tuple[Path, int]]:
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            if (limit := _read(group / name)).isdecimal():
                yield group, int(limit)


def _held_memory(group: Path) -> int:
    counts = dict(re.findall(r"^(\w+) (\d+)$", _read(group / "memory.stat"), re.MULTILINE))
    return max(sum(int(counts.get(name, 0)) for name in names) for names in _HELD_MEMORY)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, as far as they are mounted."""
    own = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.+)$", _read(_PROCESS / "cgroup"), re.MULTILINE):
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mount = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, folder, kind, options in re.findall(mount, _read(_PROCESS / "mountinfo"), re.MULTILINE):
        if kind in own and (kind == "cgroup2" or controller in options.split(",")):
            with suppress(ValueError):  # the mount shows another part of the tree
                below = own[kind].relative_to(_unescaped(root))
                if ".." not in below.parts:
                    yield from (Path(_unescaped(folder), each) for each in (below, *below.parents))


def _unescaped(path: str) -> str:
    """mountinfo writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)


def _read(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes()).strip()
    except OSError:
        return ""
