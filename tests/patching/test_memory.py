import sys
import textwrap
from pathlib import Path

import psutil
import pytest
import torch
from transformers import AutoModelForCausalLM

import torchapprox as ta

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def resident_bytes(folder):
    return sum(each.rss for each in psutil.Process().memory_maps() if each.path.startswith(str(folder)))


@pytest.mark.parametrize(("kind", "mode"), [("gpt2", torch.inference_mode), ("mixtral", torch.no_grad)])
def test_a_patch_lets_go_of_the_dense_file(kit, kind, mode, tmp_path):
    kit.model(kind).save_pretrained(tmp_path)
    with mode():
        model = AutoModelForCausalLM.from_pretrained(tmp_path)
        assert str(tmp_path) in Path("/proc/self/maps").read_text()
        ta.patch(model)
    assert str(tmp_path) not in Path("/proc/self/maps").read_text()
    assert torch.equal(kit.output(model), kit.output(kit.patched(kind)))


@pytest.mark.parametrize("edited", [False, True])
def test_a_large_embedding_leaves_memory_and_keeps_its_edits(kit, edited, tmp_path, monkeypatch):
    monkeypatch.setattr("torchapprox.patching.swap.memory._SMALLEST_TABLE_LEFT", 320 * 256 * 4)
    kit.model().save_pretrained(tmp_path)
    model = AutoModelForCausalLM.from_pretrained(tmp_path)
    table = model.transformer.wte.weight
    if edited:
        table.data[7] = 1
    expected = table.detach().clone()
    ta.patch(model)
    assert (str(tmp_path) in Path("/proc/self/maps").read_text()) != edited
    assert resident_bytes(tmp_path) == 0
    assert torch.equal(table, expected)


def test_trained_gpt2_is_resident_in_under_four_fifths_of_stocks_memory(kit):
    program = """
        import psutil, torch, transformers, torchapprox as ta
        ta.ops.has_quick_int8 = lambda device: True
        torch.set_grad_enabled(False)
        model = transformers.AutoModelForCausalLM.from_pretrained("openai-community/gpt2")
        for step in (lambda model: model, ta.patch):
            step(model)(torch.arange(128)[None] * 37)
            ta.patching.swap.memory.trim_heap()  # how much of the call's freed memory glibc keeps is chance
            print(psutil.Process().memory_info().rss)
    """
    stock, patched = map(int, kit.python("-c", textwrap.dedent(program)).split())
    print(f"{patched / 1e6:,.0f} MB against {stock / 1e6:,.0f} MB")
    assert patched < 0.8 * stock
