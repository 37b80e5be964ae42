"""A container's limits, read from control groups that the tests lay out as Linux does."""

import os
from types import SimpleNamespace

import psutil
import pytest
import torch

from torchapprox import resources

GB = 1 << 30
V2 = "30 20 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """31 20 0:27 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset
32 20 0:28 {root} {top}/cpu,cpuacct rw master:9 - cgroup cgroup rw,cpu,cpuacct
33 20 0:29 {root} {top}/memory rw - cgroup cgroup rw,memory
34 20 0:30 / {top}/unified rw - cgroup2 cgroup2 rw"""


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Makes groups on a host of 64 cores, each with two threads, and 256 GB."""
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr(resources, "_PROCESSORS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(128)), raising=False)
    monkeypatch.setattr(psutil, "cpu_count", lambda logical: 128 if logical else 64)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=256 * GB, available=200 * GB))

    def make(mounts, own, files, root="/"):
        top = tmp_path / "control groups"
        (tmp_path / "cgroup").write_text(own + "\n")
        listed = mounts.format(root=root, top=str(top).replace(" ", r"\040"))
        (tmp_path / "mountinfo").write_bytes(b"20 1 8:1 / /caf\xe9 rw - ext4 /dev/a rw\n" + listed.encode())
        for name, text in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")

    return make


def limits():
    return resources.core_count(), resources.total_memory() / GB, resources.available_memory() / GB


def test_the_tightest_of_nested_groups_counts(container):
    files = {
        "pods/cpu.max": "250000 100000",
        "pods/one/cpu.max": "400000 50000",
        "pods/one/app/cpu.max": "max 100000",
        "pods/other/cpu.max": "100000 100000",
        "pods/memory.max": 8 * GB,
        "pods/memory.stat": f"anon {5 * GB}\nfile {2 * GB}\nshmem {GB}",
        "pods/one/memory.max": "max",
        "pods/one/app/memory.high": 4 * GB,
        "pods/one/app/memory.stat": f"anon {GB}",
    }
    container(V2, "0::/pods/one/app", files)
    assert limits() == (3, 4, 2)


@pytest.mark.parametrize(("root", "below"), [("/", "docker/a:b/"), ("/docker/a:b", "")])
def test_version_one_is_read_on_the_host_and_in_a_container(container, root, below):
    files = {
        f"cpu,cpuacct/{below}cpu.cfs_quota_us": 50000,
        f"cpu,cpuacct/{below}cpu.cfs_period_us": 100000,
        f"memory/{below}memory.limit_in_bytes": 2 * GB,
        f"memory/{below}memory.stat": f"rss 4096\nshmem 0\ntotal_cache {GB}\ntotal_rss {GB // 2}",
    }
    container(V1, "4:memory:/docker/a:b\n3:cpu,cpuacct:/docker/a:b\n2:cpuset:/\n0::/", files, root)
    assert limits() == (1, 2, 1.5)


UNLIMITED_V1 = {
    "cpu,cpuacct/cpu.cfs_quota_us": -1,
    "cpu,cpuacct/cpu.cfs_period_us": 100000,
    "memory/memory.limit_in_bytes": 9223372036854771712,
}


@pytest.mark.parametrize(
    "layout",
    [
        None,
        (V1, "4:memory:/\n3:cpu,cpuacct:/", UNLIMITED_V1),
        (V2, "0::/", {"cpu.max": "max 100000", "memory.max": "max"}),
        (V2, "0::/", {"cpu.max": "5 0", "memory.max": "", "memory.stat": "?"}),
        (V2, "0::/ours", {"cpu.max": "100000 100000", "memory.max": GB}, "/theirs"),
        (V2, "0::/../ours", {"cpu.max": "100000 100000", "memory.max": GB}),
    ],
)
def test_without_a_limit_of_its_own_the_process_has_the_machine(container, layout):
    if layout:
        container(*layout)
    assert limits() == (128, 256, 200)


@pytest.mark.parametrize(
    ("quota", "allowed", "before", "variable", "after"),
    [
        (150000, range(128), 64, None, 2),
        (150000, [0, 1, 2, 3, 64, 65], 4, None, 2),
        (150000, range(128), 8, None, 8),
        (150000, range(128), 64, "OMP_NUM_THREADS", 64),
        (150000, range(128), 64, "MKL_NUM_THREADS", 64),
        (10000000, range(128), 64, None, 64),
        ("max", range(128), 64, None, 64),
    ],
)
def test_threads_follow_the_quota_unless_chosen(
    container, tmp_path, monkeypatch, quota, allowed, before, variable, after
):
    container(V2, "0::/", {"cpu.max": f"{quota} 100000"})
    for core in allowed:
        (folder := tmp_path / f"cpu{core}" / "topology").mkdir(parents=True)
        (folder / "thread_siblings_list").write_text(f"{core % 64},{core % 64 + 64}\n")
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, "64" if name == variable else "")
    counts = [before]
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(allowed))
    monkeypatch.setattr(torch, "get_num_threads", lambda: counts[-1])
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    resources.fit_threads_to_quota()
    assert counts[-1] == after
