"""The cache's folder, without a model."""

import os
from concurrent.futures import ThreadPoolExecutor

import torch
from safetensors.torch import save_file

from torchapprox.autopatch import cache, recording


def record_of(number):
    return recording.Record({"codes": torch.full((100_000,), number, dtype=torch.int8)}, {"n": number}, [])


def test_readers_beside_writers_see_only_whole_entries(tmp_path):
    store, key = cache.Cache(tmp_path, 1e9), "0" * 32

    def write_and_read(number):
        store.write(key, record_of(number))
        found = store.read(key)
        return bool((found.tensors["codes"] == found.manifest["n"]).all())

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, range(100)))
    assert [path.stem for path in tmp_path.iterdir()] == [key]


def test_the_entries_used_longest_ago_go_and_other_files_stay(tmp_path):
    store, (a, b, c, d, e) = cache.Cache(tmp_path, 250_000), (letter * 32 for letter in "abcde")
    store.write(a, record_of(1))
    store.write(b, record_of(2))
    for name in ("model", d):
        save_file({"mine": torch.zeros(300_000)}, tmp_path / f"{name}.safetensors")
    (tmp_path / f"{e}.safetensors").write_bytes(bytes(300_000))
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    assert store.read(a)
    store.write(c, record_of(3))
    assert {path.stem for path in tmp_path.iterdir()} == {a, c, d, e, "model"}
