"""The timing of one layer against the dense one. Nothing here depends on the layers' speed."""

import itertools
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers
from torch import nn

import torchapprox as ta
from torchapprox.bench.timing import using_threads
from torchapprox.ops.runtime import native
from torchapprox.patching import speed


def patched_with_times(monkeypatch, prompt, token):
    """Each pair is the seconds of the dense layer and of ours."""
    calls = [*prompt * speed._ROUNDS, *token * speed._ROUNDS]
    readings = itertools.chain.from_iterable((0, seconds) for seconds in calls)
    monkeypatch.setattr(speed, "clock", readings.__next__)
    torch.manual_seed(0)
    return ta.patch(nn.Sequential(nn.Linear(1024, 512)).bfloat16())


def test_a_loss_warns_and_changes_no_layer(kit, monkeypatch):
    with warnings.catch_warnings(action="error"):
        winner = patched_with_times(monkeypatch, (0.03, 0.01), (0.002, 0.001))
    found = ta.report(winner)
    assert found.speed == speed.Speed("0", "bfloat16", 3, 2)
    assert "3.00x the dense bfloat16 layer's speed on 128 rows, and at 2.00x on one" in str(found)
    for times in [((0.005, 0.01), (0.002, 0.001)), ((0.03, 0.01), (0.001, 0.002))]:
        with pytest.warns(UserWarning, match=r"may slow.*0\.50x.*unpatch"):
            kit.assert_same_state(patched_with_times(monkeypatch, *times), winner)
    assert ta.report(ta.unpatch(winner)).speed is None


def test_loading_with_no_native_kernel_warns_and_the_report_names_none(kit, tmp_path):
    kit.patched("llama").bfloat16().save_pretrained(tmp_path)
    assert ta.report(transformers.AutoModelForCausalLM.from_pretrained(tmp_path)).speed is None
    with native.using_kernel("torch"):
        with pytest.warns(UserWarning, match=r"no native kernel.*\dx on one.*unpatch"):
            model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
        notes = ta.report(model).notes
    assert "blocks: 0 of 1 run natively" in notes and "plain torch" in notes[-1]
    assert not any("on the native kernel" in line or "one pass" in line for line in notes)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the wall clock is used")
def test_time_without_a_core_is_not_counted():
    def work():
        return sum(range(100_000))

    assert 0.2 < speed._ratio(lambda: (work(), time.sleep(0.1)), work) < 5


def test_the_timing_runs_on_one_thread_and_other_threads_keep_their_number(monkeypatch):
    seen = []

    def ratio(dense, ours):
        dense(), ours()
        with ThreadPoolExecutor(1) as new:
            seen.append((torch.get_num_threads(), new.submit(torch.get_num_threads).result()))
        return 1

    monkeypatch.setattr(speed, "_ratio", ratio)
    model = ta.patch(nn.Sequential(nn.Linear(256, 256)))
    with using_threads(2):
        speed.check_speed(model)
        assert seen[-2:] == [(1, 2)] * 2 and torch.get_num_threads() == 2
