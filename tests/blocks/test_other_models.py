"""What a model gains where it has no native block."""

import copy

import pytest
import torch
import transformers as tf
from block_families import assert_agree, on_modules, stock
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from transformers.pytorch_utils import Conv1D

import torchapprox as ta
from torchapprox.blocks.fusion import fuse, unfuse
from torchapprox.blocks.modules import dense
from torchapprox.ops.runtime import native

HALVES = [torch.bfloat16, torch.float16]


@pytest.mark.parametrize("dtype", HALVES)
def test_16_bit_attention_and_activations_are_native(dtype, native_runs, monkeypatch, kit):
    settings = {
        "hidden_size": 256,
        "intermediate_size": 320,
        "num_hidden_layers": 1,
        "num_attention_heads": 4,
    }
    config = tf.StableLmConfig(**settings, num_key_value_heads=4, vocab_size=320)
    model = ta.patch(tf.AutoModel.from_config(config, dtype=dtype).eval())
    wanted, calls, call = on_modules(model)(kit.tokens())[0], [], native.call
    monkeypatch.setattr(native, "call", lambda name, *rest: (calls.append(name), call(name, *rest)))
    assert_agree(model(kit.tokens())[0], wanted)
    assert {"attention", "activation"} <= set(calls) and not native_runs


def test_a_narrow_layer_is_replaced_beside_a_wide_one(kit):
    model = ta.patch(stock("llama", num_key_value_heads=1))
    assert model.model.layers[0].self_attn.k_proj.out_features == 64
    assert "model.layers.0.self_attn.k_proj" in kit.replaced(model)


@given(
    dtype=st.sampled_from(HALVES),
    shape=st.tuples(st.integers(0, 9), st.integers(1, 150), st.integers(1, 70)),
    transposed=st.booleans(),
    step=st.integers(1, 2),
)
def test_exact_16_bit_layers_round_only_their_output(kernel, dtype, shape, transposed, step):
    rows, inputs, outputs = shape
    layer = (Conv1D(outputs, inputs) if transposed else nn.Linear(inputs, outputs)).to(dtype)
    exact, kind = copy.deepcopy(layer).double(), type(layer)
    values = torch.randn(2, rows, inputs * step).to(dtype)[..., ::step].transpose(0, 1)
    values = values.contiguous() if transposed else values  # Conv1D views its input
    fuse(layer)
    with pytest.MonkeyPatch.context() as monkeypatch, torch.no_grad():
        monkeypatch.setattr(dense, "is_emulated", lambda dtype: True)
        found, wanted = layer(values), exact(values.double())
    assert isinstance(layer, dense.InFloat32) and found.dtype is dtype
    torch.testing.assert_close(found.double(), wanted, rtol=torch.finfo(dtype).eps / 2, atol=1e-5)
    unfuse(layer)
    assert type(layer) is kind


def test_an_exact_16_bit_layer_still_trains():
    layer, values = nn.Linear(40, 8).bfloat16(), torch.randn(5, 40).bfloat16()
    fuse(layer)
    layer(values).sum().backward()
    torch.testing.assert_close(layer.weight.grad, values.sum(0).expand(8, 40))


@torch.inference_mode()
def test_siblings_notice_rows_that_were_only_reordered(kernel):
    sources = [nn.Linear(256, 256), nn.Linear(256, 256)]
    layers, rows = ta.ApproxLinear.from_siblings(sources), torch.randn(30, 256)
    first, second = rows[:2].clone()
    for order in ([first, second, second, first], [second, first, first, second]):
        rows[:4] = torch.stack(order)
        for layer, source in zip(layers, sources, strict=True):
            assert ((layer(rows) - source(rows)).norm(dim=1) / source(rows).norm(dim=1)).max() < 0.03


@pytest.mark.parametrize("family", ["bert", "electra"])
def test_a_short_text_is_the_same_alone_and_padded(family, native_runs, kit):
    settings = {"hidden_size": 256, "embedding_size": 256, "intermediate_size": 320, "num_hidden_layers": 2}
    config = tf.AutoConfig.for_model(family, **settings, num_attention_heads=4, vocab_size=320)
    model, tokens = ta.patch(tf.AutoModel.from_config(config).eval()), kit.tokens(2, 90)
    mask = torch.ones_like(tokens)
    mask[0, 8:] = 0
    assert torch.equal(model(tokens, attention_mask=mask)[0][:1, :8], model(tokens[:1, :8])[0])
