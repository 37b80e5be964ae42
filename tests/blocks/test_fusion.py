"""The exact work changes no result, and steps aside for whatever it does not implement."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
import transformers as tf
from torch import nn

from torchapprox.blocks.fusion import fuse
from torchapprox.ops.runtime import native

SHAPE = {"vocab_size": 99, "hidden_size": 64, "num_attention_heads": 4, "num_hidden_layers": 2}
CONFIGS = {
    "gpt2": tf.GPT2Config(**SHAPE, bos_token_id=0, eos_token_id=0, scale_attn_by_inverse_layer_idx=True),
    "opt": tf.OPTConfig(**SHAPE, ffn_dim=96),
    "neo": tf.GPTNeoConfig(
        vocab_size=99,
        hidden_size=64,
        num_heads=4,
        num_layers=2,
        attention_types=[[["global", "local"], 1]],
        window_size=9,
        max_position_embeddings=128,
        bos_token_id=0,
        eos_token_id=0,
    ),
    "mistral": tf.MistralConfig(**SHAPE, intermediate_size=96, num_key_value_heads=2, sliding_window=9),
}


def stock_and_fused(config, factory=tf.AutoModelForCausalLM):
    stock = factory.from_config(copy.deepcopy(config)).eval()
    for parameter in stock.parameters():
        if parameter.dim() == 2:
            parameter.data.normal_(std=0.1)  # large enough that attention is far from uniform
    fused = copy.deepcopy(stock)
    fuse(fused)
    classes = list(map(type, fused.modules()))
    fuse(fused)
    assert list(map(type, fused.modules())) == classes
    return stock, fused


@pytest.fixture(params=CONFIGS)
def models(request, native_kernel):
    return stock_and_fused(CONFIGS[request.param])


@pytest.fixture
def kernel_calls(monkeypatch):
    calls, call = [], native.call
    monkeypatch.setattr(native, "call", lambda name, *rest: (calls.append(name), call(name, *rest)))
    return calls


@pytest.fixture
def tokens():
    return torch.randint(3, 99, (2, 50))


@torch.no_grad()
@pytest.mark.parametrize("padding", [None, slice(0, 7), slice(41, None)])
def test_prefill_and_a_second_chunk_on_the_cache(models, tokens, padding, kernel_calls):
    mask = torch.ones_like(tokens)
    if padding:
        mask[0, padding] = 0
    results = []
    for model in models:
        first = model(tokens[:, :30], attention_mask=mask[:, :30], use_cache=True)
        second = model(tokens[:, 30:], attention_mask=mask, past_key_values=first.past_key_values)
        results.append(torch.cat([first.logits, second.logits], 1)[mask.bool()])
    torch.testing.assert_close(*results, rtol=0, atol=2e-5)
    assert kernel_calls.count("attention") == 4


def test_generate(models, tokens):
    settings = {"max_new_tokens": 5, "do_sample": False, "pad_token_id": 1}
    assert torch.equal(*(model.generate(tokens, **settings) for model in models))


def test_gradients_and_dropout_use_the_models_own_attention(models, tokens, kernel_calls):
    for model in models:
        torch.manual_seed(1)
        model.train()(tokens, labels=tokens).loss.backward()
    torch.testing.assert_close(*([p.grad for p in model.parameters()] for model in models))
    assert not kernel_calls


@torch.no_grad()
@pytest.mark.parametrize("name", ["gpt2", "neo"])
def test_returned_weights(native_kernel, tokens, name):
    models = stock_and_fused(CONFIGS[name])
    if name == "gpt2":
        for model in models:
            model.set_attn_implementation("eager")  # as transformers asks of any model
    expected, found = (model(tokens, output_attentions=True).attentions for model in models)
    assert len(found) == 2
    torch.testing.assert_close(found, expected)


@torch.no_grad()
def test_encoders_biases_and_soft_caps(native_kernel, tokens):
    mask = torch.ones_like(tokens)
    mask[0, 40:] = 0
    for config, factory in [
        (tf.BertConfig(**SHAPE, intermediate_size=96), tf.AutoModel),
        (tf.T5Config(vocab_size=99, d_model=64, d_kv=16, d_ff=96, num_layers=1), tf.AutoModelForTextEncoding),
        (
            tf.Gemma2Config(**SHAPE, intermediate_size=96, head_dim=16, attn_logit_softcapping=0.1),
            tf.AutoModel,
        ),
    ]:
        results = (model(tokens, attention_mask=mask)[0] for model in stock_and_fused(config, factory))
        torch.testing.assert_close(*results, rtol=0, atol=5e-5)


@torch.no_grad()
def test_copies_keep_the_fusion(models, tokens):
    for twin in (copy.deepcopy(models[1]), pickle.loads(pickle.dumps(models[1]))):
        assert torch.equal(twin(tokens).logits, models[1](tokens).logits)


def test_in_place_activations_stay_in_place():
    model, values = nn.Sequential(nn.ReLU(inplace=True)), -torch.ones(5)
    fuse(model)
    assert model(values) is values


def test_importing_loads_no_model_family():
    check = "import sys, torchapprox; assert not [name for name in sys.modules if 'modeling_gpt' in name]"
    subprocess.run([sys.executable, "-c", check], check=True)
