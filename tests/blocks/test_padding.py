"""Padding costs nothing where nothing reads it, and changes no bit of a real token."""

import copy
import functools

import pytest
import torch
import transformers as tf
from block_families import (
    DECODERS,
    MIXTURES,
    TEXT_ENCODERS,
    assert_agree,
    both_ways,
    on_modules,
    patched,
    stock,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import Kit

import torchapprox as ta
from torchapprox.blocks.fusion import configure, fuse
from torchapprox.ops.transformer.chain import Chain

TOKENS = Kit.tokens(3, 20)
RIGHT = (torch.arange(20) < torch.tensor([[20], [3], [11]])).long()
LEFT = RIGHT.flip(1)


@pytest.fixture
def rows(native_runs, monkeypatch):
    """The rows that each native feed-forward sublayer computes."""
    counts, run = [], Chain.feed_forward
    monkeypatch.setattr(
        Chain, "feed_forward", lambda chain, step: counts.append(chain._rows) or run(chain, step)
    )
    return counts


def watched(module):
    """A hook on a base model can read all of its output."""
    return module.register_forward_hook(lambda *call: None)


@functools.cache
def classifier(family, **changes):
    base = patched(family).base_model
    base.config.update(changes)
    model = tf.AutoModelForSequenceClassification.from_config(base.config).eval()
    if pooler := getattr(model.base_model, "pooler", None):
        base.pooler = pooler
    setattr(model, model.base_model_prefix, base)
    fuse(model)
    ta.report(model)  # runs the trials
    return model


@pytest.mark.parametrize(
    ("family", "changes", "last_rows"),
    [
        *((family, {}, 3) for family in TEXT_ENCODERS),
        ("modernbert", {"classifier_pooling": "mean"}, 34),
        ("qwen3", {"use_cache": False}, 34),
    ],
)
def test_a_head_that_pools_skips_the_padding(family, changes, last_rows, rows):
    model = classifier(family, **changes)
    rows.clear()
    found = model(TOKENS * RIGHT, attention_mask=RIGHT).logits
    assert rows == [34, last_rows]
    with watched(model.base_model):
        assert torch.equal(model(TOKENS * RIGHT, attention_mask=RIGHT).logits, found)
    assert rows[2:] == [60, 60]
    # Here the token that is pooled may be a masked one.
    assert_agree(*(each(TOKENS, attention_mask=LEFT).logits for each in (model, on_modules(model))))


def test_a_head_of_ones_own_gets_every_token(rows):
    class Averaging(torch.nn.Module):
        def forward(self, hidden):
            return hidden.mean(1)

    for family, path in (("roberta", "classifier"), ("bert", "bert.pooler")):
        model = copy.deepcopy(classifier(family))
        model.set_submodule(path, Averaging())
        assert_agree(*(each(TOKENS, attention_mask=RIGHT).logits for each in (model, on_modules(model))))
        assert rows[-2:] == [60, 60]


@pytest.mark.parametrize("family", [*DECODERS, "qwen3_moe", "t5", "bart", "marian"])
def test_generate_skips_the_padding_unless_it_shows_its_cache(family, rows):
    model, seen = patched(family), []
    ta.report(model)
    model.register_forward_hook(lambda *call: seen.append(call[2].logits[:, -1]))
    mask = RIGHT if model.config.is_encoder_decoder else LEFT
    for shows, first_rows in ((False, 34), (True, 60)):
        rows.clear()
        model.generate(
            TOKENS, attention_mask=mask, max_new_tokens=3, min_new_tokens=3, return_dict_in_generate=shows
        )
        assert rows[0] == first_rows
    assert torch.equal(torch.stack(seen[:3]), torch.stack(seen[3:]))


@pytest.mark.parametrize(
    "family", ["bert", "mpnet", "modernbert", "llama", "gemma2", "gpt_neo", "gpt_neox", *list(MIXTURES)[:1]]
)
@settings(max_examples=8)
@given(
    seen=st.lists(st.lists(st.booleans(), min_size=12, max_size=12), min_size=1, max_size=3),
    by_block=st.booleans(),
)
def test_skip_padding_gives_zeros_there_and_the_same_bits_elsewhere(family, seen, by_block, native_runs):
    plain, mask = both_ways(family, torch.bfloat16)[0].base_model, torch.tensor(seen)
    model, given = copy.copy(plain), {"input_ids": Kit.tokens(*mask.shape), "attention_mask": mask.long()}
    configure(model, ta.ApproxConfig(skip_padding=True))
    found, wanted = model(**given, output_hidden_states=by_block), plain(**given)[0]
    assert torch.equal(found[0], wanted.masked_fill(~mask[..., None], 0))
    assert not any(each[~mask].any() for each in found.hidden_states or ())


def test_skip_padding_is_saved_and_leaves_with_the_patch(rows, tmp_path):
    ta.patch(stock("bert"), ta.ApproxConfig(skip_padding=True)).save_pretrained(tmp_path)
    model = tf.AutoModel.from_pretrained(tmp_path)
    assert not model(TOKENS, attention_mask=RIGHT)[0][RIGHT == 0].any() and rows[-2:] == [34, 34]
    assert ta.unpatch(model)(TOKENS, attention_mask=RIGHT)[0][RIGHT == 0].all()
    with pytest.raises(ValueError, match="needs fuse=True"):
        ta.ApproxConfig(skip_padding=True, fuse=False)


@pytest.mark.parametrize("implementation", ["sdpa", "eager"])
@pytest.mark.parametrize("family", ["t5", "bart"])
def test_a_row_with_every_key_masked_is_as_on_the_modules(family, implementation, native_runs):
    mask, models = RIGHT * torch.tensor([[1], [0], [1]]), both_ways(family, implementation=implementation)
    for use_cache in (False, True):
        given = {"attention_mask": mask, "decoder_input_ids": TOKENS[:, :4], "use_cache": use_cache}
        assert_agree(*(each(TOKENS, **given).logits for each in models))
    assert len(native_runs) == 8


@pytest.mark.parametrize("family", ["gemma3_text", "gemma2", "modernbert"])
def test_no_tensor_grows_with_the_square_of_the_length(family, native_runs):
    class Largest(torch.overrides.TorchFunctionMode):
        values = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.values = max(self.values, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    model, length = both_ways(family)[0].base_model, 1024
    with Largest() as largest:
        model(Kit.tokens(1, length), attention_mask=torch.arange(length)[None] >= 7 * (family != "gemma2"))
    assert length <= largest.values < length**2 / 2
