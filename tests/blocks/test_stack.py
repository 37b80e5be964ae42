"""A chain of blocks gives the bits that they give one by one."""

import ast
import copy
import functools

import pytest
import torch
import transformers as tf
from block_families import FAMILIES, blocks_of, inputs, patched, stock
from kit import Kit
from torch import nn

import torchapprox as ta
from torchapprox.blocks.loops import is_plain
from torchapprox.blocks.plan import Plan
from torchapprox.ops.transformer.chain import Chain


@functools.cache
def _deep():
    model = ta.patch(stock("llama").bfloat16())
    model.model.layers.extend(copy.deepcopy(model.model.layers[index % 2]) for index in range(7))
    model.config.num_hidden_layers = 9
    for index, block in enumerate(model.model.layers):
        block.self_attn.layer_idx = index
    return model


@pytest.fixture(params=[1, 2])
def model(request, native_runs):
    threads = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield copy.deepcopy(_deep())
    torch.set_num_threads(threads)


@pytest.fixture
def chains(monkeypatch):
    made, start = [], Chain.__init__
    monkeypatch.setattr(Chain, "__init__", lambda *arguments: (made.append(1), start(*arguments))[1])
    return made


def _repeat(layers):
    layers[4] = layers[3]


# Each edit, and the chains that one call then takes.
EDITS = {
    "none": (lambda layers: None, 1),
    "hook on a block": (lambda layers: layers[5].register_forward_hook(lambda *call: call[2].mul_(2)), 3),
    "hook on a part": (lambda layers: layers[2].mlp.register_forward_hook(lambda *call: -call[2]), 2),
    "wrapped block": (lambda layers: setattr(layers[8], "forward", lambda hidden, **_: -hidden), 1),
    "repeated block": (_repeat, 2),
}


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("name", EDITS)
def test_a_chain_gives_the_bits_of_its_blocks(model, name, static, chains):
    edit, expected = EDITS[name]
    twin, results = copy.deepcopy(model), []
    twin.model.layers.__class__ = nn.ModuleList
    for each in (twin, model):
        edit(each.model.layers)
        cache = tf.StaticCache(each.config, max_cache_len=48) if static else tf.DynamicCache()
        steps = [each(part, past_key_values=cache).logits for part in Kit.tokens(1, 2).split(1, 1)]
        chains.clear()
        steps.append(each(Kit.tokens(1, 1), past_key_values=cache).logits)
        count = len(chains)
        steps.append(each(Kit.tokens(3, 20), use_cache=False).logits.flatten(0, 1)[None])
        results.append((torch.cat(steps, 1), cache.layers[7].keys))
    torch.testing.assert_close(*results, rtol=0, atol=0)
    assert count == expected


def test_long_inputs_share_their_scratch_tensors(native_runs):
    model, tokens = patched("bert", torch.bfloat16), Kit.tokens(22, 100)
    assert torch.equal(model(tokens)[0][-1:], model(tokens[-1:])[0])


@pytest.mark.parametrize("family", FAMILIES)
def test_which_families_run_as_one_chain(family, native_runs, chains):
    model = patched(family)
    model(**inputs(family))
    chains.clear()
    model(**inputs(family))
    assert len(chains) == (2 if family in ("opt", "gpt_neo") else 1)  # their loops do more


def test_an_interruption_beside_the_kernel_reaches_the_caller(model, monkeypatch):
    wanted, join = model(Kit.tokens(1, 2)).logits, Plan.join

    def interrupted(plan, *arguments):
        if plan.cache_index == 6:
            raise KeyboardInterrupt
        return join(plan, *arguments)

    with monkeypatch.context() as context, pytest.raises(KeyboardInterrupt):
        context.setattr(Plan, "join", interrupted)
        model(Kit.tokens(1, 2))
    assert torch.equal(model(Kit.tokens(1, 2)).logits, wanted)


def test_other_readers_get_the_modules(model):
    layers, blocks = model.model.layers, blocks_of(model)
    assert list(layers) == blocks and list(layers[2:7:2]) == blocks[2:7:2] and layers[-1] is blocks[-1]
    assert list(layers[7:].state_dict()) == list(nn.ModuleList(blocks[7:]).state_dict())


@pytest.mark.parametrize(
    ("loop", "plain"),
    [
        ("for f in self.layers[: self.count]: h = f(h, mask, cache=None if not on else cache, **more)", True),
        ("for i, f in enumerate(self.layers): h = f(h, masks[kinds[i]])", True),
        ("for f in self.layers: h = f(h) + extra", False),
        ("for f in self.layers: h = f(h); seen += [h]", False),
        ("for f in self.layers: h = f(h, residual=h)", False),
        ("for f in self.layers: h = f(h, masks[f.kind])", False),
        ("for f in self.layers: h = f(h, cache.length())", False),
        ("for f in self.layers: out = f(h)", False),
        ("for f in self.layers: h = g(h)", False),
        ("for f in reversed(self.layers): h = f(h)", False),
        ("for f, mask in zip(self.layers, masks): h = f(h, mask)", False),
    ],
)
def test_only_a_loop_that_passes_on_is_chained(loop, plain):
    assert is_plain(ast.parse(loop).body[0]) is plain
