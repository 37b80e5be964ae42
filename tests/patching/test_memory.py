import sys
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM

import torchapprox as ta


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("kind", ["gpt2", "mixtral"])
def test_a_patch_lets_go_of_the_dense_file(kit, kind, tmp_path):
    kit.model(kind).save_pretrained(tmp_path)
    model = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert str(tmp_path) in Path("/proc/self/maps").read_text()
    ta.patch(model)
    assert str(tmp_path) not in Path("/proc/self/maps").read_text()
    assert torch.equal(kit.output(model), kit.output(kit.patched(kind)))
