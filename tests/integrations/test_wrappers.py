"""Other libraries' functions are wrapped once, when the first replaced layer exists."""

import pytest
import torch
from forked import forked

import torchapprox as ta

# Each program runs in a new process, since the wrappers stay for the life of one.
START = """
import sys, torch, transformers
from torch import nn

def functions():
    model = transformers.PreTrainedModel
    return nn.Module.requires_grad_, model.save_pretrained, model.resize_token_embeddings

hooks, before = nn.modules.module._global_module_registration_hooks, functions()
import torchapprox as ta
ta.ops.has_quick_int8 = lambda device: True
ta.matmul(torch.randn(64, 64), torch.randn(64, 64), k=4), ta.ApproxConfig()
assert functions() == before and not hooks
"""
END = """
assert tuple(each.__wrapped__ for each in functions()) == before and len(hooks) == 1
print("wrapped once")
"""


def run(program, *arguments):
    return forked(START + program + END, *arguments).strip()


def test_layers_built_on_many_threads_install_the_wrappers_once():
    program = """
from concurrent.futures import ThreadPoolExecutor
def train(_):
    return type(ta.ApproxLinear(64, 64).requires_grad_())
assert set(ThreadPoolExecutor(8).map(train, range(8))) == {nn.Linear}
"""
    assert run(program) == "wrapped once"


def test_an_unpickled_layer_installs_them(tmp_path):
    torch.save(ta.ApproxLinear(64, 64), tmp_path / "layer")
    program = "assert type(torch.load(sys.argv[1], weights_only=False).requires_grad_()) is nn.Linear"
    assert run(program, tmp_path / "layer") == "wrapped once"


def test_an_unpickled_model_whose_layers_are_all_dense_again_saves_as_dense(kit, tmp_path):
    with pytest.warns(UserWarning, match="dense and slow again"):
        torch.save(kit.patched().requires_grad_(), tmp_path / "model")
    program = "torch.load(sys.argv[1], weights_only=False).save_pretrained(sys.argv[2])"
    assert run(program, tmp_path / "model", tmp_path) == "wrapped once"
    assert "torchapprox" not in (tmp_path / "config.json").read_text()


def test_peft_is_wrapped_although_it_took_the_model_before_the_patch(kit, tmp_path):
    kit.model("llama").save_pretrained(tmp_path / "dense")
    program = """
import peft
model = peft.get_peft_model(transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1]), peft.LoraConfig())
assert isinstance(ta.patch(model).get_output_embeddings(), ta.ApproxLinear)
model.save_pretrained(sys.argv[2], save_embedding_layers=True)
assert type(model.get_output_embeddings()) is nn.Linear
"""
    assert run(program, tmp_path / "dense", tmp_path / "adapter") == "wrapped once"


@pytest.mark.parametrize("has_manifest", [True, False])
def test_dense_weights_saved_with_our_config_before_any_wrapper_load_exact(kit, tmp_path, has_manifest):
    dense, patched = kit.model(), kit.patched()
    settings = patched.config.quantization_config if has_manifest else ta.ApproxConfig()
    dense.config.quantization_config = settings
    type(dense).save_pretrained.__wrapped__(dense, tmp_path)
    with pytest.warns(UserWarning, match="the weights are dense"):
        loaded = type(dense).from_pretrained(tmp_path)
    assert kit.replaced(loaded) == []
    kit.assert_same_state(loaded, dense)
