"""Real callers stay on the native pass, and the report says how each call ran."""

import copy
import inspect
import re
import sys
import warnings

import pytest
import tokenizers
import torch
import transformers as tf
from block_families import FAMILIES, WITH_A_PASS, assert_agree, blocks_of, inputs, on_modules, patched, stock
from kit import VOCABULARY, Kit

import torchapprox as ta
from torchapprox.blocks.guards import tally

pytestmark = pytest.mark.usefixtures("native_runs")
TOKENS = Kit.tokens(1, 6)
TEXTS = ["w5 w6 w7 w8 w9 w10 w11", "w12 w13", "w20 w21 w22 w23"]


def tokenizer(**options):
    words = ["<pad>", "<s>", "</s>", "abcdef", *(f"w{index}" for index in range(4, VOCABULARY))]
    core = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: at for at, word in enumerate(words)}, "w4")
    )
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return tf.PreTrainedTokenizerFast(tokenizer_object=core, pad_token="<pad>", eos_token="</s>", **options)


def assert_all_in_a_pass(model):
    calls = ta.report(model).calls
    assert calls.native_pass == calls.total > 0, calls


def test_stop_strings_change_no_token():
    model, words = patched("llama"), tokenizer(padding_side="left")
    plain = model.generate(TOKENS, max_new_tokens=5)
    assert torch.equal(model.generate(TOKENS, max_new_tokens=5, stop_strings="w300", tokenizer=words), plain)
    generator = tf.pipeline("text-generation", model, tokenizer=words)
    generator(TEXTS, max_new_tokens=3, stop_sequence="w300", batch_size=3)
    generator(TEXTS[0], max_new_tokens=3, stop_strings=["w300"], tokenizer=words, num_beams=2)
    assert_all_in_a_pass(model)


def test_stop_strings_stop_and_follow_the_tokenizer(monkeypatch):
    model, words, reads = patched("llama"), tokenizer(), []
    plain = model.generate(TOKENS, max_new_tokens=5)[0].tolist()
    monkeypatch.setattr(words, "get_vocab", lambda own=words.get_vocab: reads.append(1) or own())
    for expected_reads in (True, False, True):
        reads.clear()
        found = model.generate(TOKENS, max_new_tokens=5, stop_strings=f"w{plain[8]}", tokenizer=words)
        assert found[0].tolist() == plain[: plain.index(plain[8], 6) + 1] and bool(reads) == expected_reads
        if not expected_reads:
            words.add_tokens(["new"])


def test_prompt_lookup_drafts_only_after_a_long_match_and_changes_no_token():
    model, rows = patched("llama"), []
    model.register_forward_pre_hook(
        lambda _, args, given: rows.append(given["input_ids"].shape[1]), with_kwargs=True
    )
    text = Kit.tokens(1, 20)
    for matched, drafted in ((2, 0), (3, 1), (5, 5), (9, 8)):
        prompt = torch.cat([text, text[:, :matched]], 1)
        rows.clear()
        found = model.generate(prompt, max_new_tokens=12, prompt_lookup_num_tokens=8)
        assert rows[0] == prompt.shape[1] + drafted
        assert torch.equal(found, model.generate(prompt, max_new_tokens=12))


def test_lm_eval_stays_on_the_pass():
    from lm_eval.api.instance import Instance
    from lm_eval.models.huggingface import HFLM

    model = patched("llama")
    harness = HFLM(model, tokenizer=tokenizer(), batch_size=2, max_length=64)
    harness.loglikelihood([Instance("loglikelihood", {}, (text, " w9"), 0) for text in TEXTS], True)
    options = {"until": ["w300"], "max_gen_toks": 3}
    harness.generate_until([Instance("generate_until", {}, (text, options), 0) for text in TEXTS], True)
    assert_all_in_a_pass(model)


def test_pipelines_and_sentence_transformers_stay_on_the_pass(tmp_path, monkeypatch):
    from sentence_transformers import CrossEncoder, SentenceTransformer

    classifier = tf.AutoModelForSequenceClassification.from_config(stock("bert", num_labels=1).config)
    ta.patch(classifier.eval()).save_pretrained(tmp_path)
    tokenizer(model_max_length=64).save_pretrained(tmp_path)
    for task in ("text-classification", "feature-extraction"):
        (pipeline := tf.pipeline(task, str(tmp_path)))(TEXTS, batch_size=3)
        assert_all_in_a_pass(pipeline.model)
    (ranker := CrossEncoder(str(tmp_path))).rank(TEXTS[1], TEXTS)
    assert_all_in_a_pass(ranker)
    embedder, seen = SentenceTransformer(str(tmp_path)), []
    monkeypatch.setattr(
        embedder[1],
        "_forward_padded",
        lambda *call, own=embedder[1]._forward_padded, **options: (
            seen.append(call[0]) or own(*call, **options)
        ),
    )
    pooled = embedder.encode(TEXTS, convert_to_tensor=True)
    whole = embedder.encode(TEXTS, output_value=None)
    assert torch.equal(pooled, torch.stack([each["sentence_embedding"] for each in whole]))
    assert [int((each == 0).all(2).sum()) for each in seen] == [8, 0]  # only pooling alone skips the padding
    assert_all_in_a_pass(embedder)


@pytest.mark.parametrize("family", [name for name in WITH_A_PASS if name != "gpt_neo"])
def test_an_argument_that_nothing_reads_changes_nothing(family):
    model, given = patched(family).base_model, inputs(family)
    unread = {"tokenizer": object(), "num_items_in_batch": 3, "cache_position": torch.arange(3)}
    assert torch.equal(model(**given, **unread, return_dict=False)[0], model(**given)[0])
    assert_all_in_a_pass(model)
    twin = on_modules(model)
    assert torch.equal(twin(**given, **unread)[0], twin(**given)[0])


@pytest.mark.parametrize("family", FAMILIES)
def test_what_a_block_takes_out_of_its_keywords_is_known(family):
    block = blocks_of(patched(family))[-1]
    plan, file = block.checked_plan(set()), sys.modules[type(block).__module__]
    kinds = {type(block).stock_class, *map(type, plan.snapshot.modules.values())}
    source = "".join(inspect.getsource(kind.forward) for kind in kinds if kind.__module__ == file.__name__)
    assert set(re.findall(r'kwargs(?:\.get\(|\.pop\(|\[)"(\w+)"', source)) <= plan.read_arguments | {
        "position_ids"
    }


def test_an_argument_that_changes_attention_takes_the_modules():
    model, bias = patched("llama"), torch.randn(1, 4, 6, 6) * 4
    found = model(TOKENS, position_bias=bias).logits
    assert_agree(found, on_modules(model)(TOKENS, position_bias=bias).logits)
    assert ta.report(model).calls.reasons == {"it was given position_bias": 2}
    assert Kit.error(found, model(TOKENS).logits) > 0.1


def test_a_subclass_of_the_cache_runs_natively_unless_it_stores_in_its_own_way():
    class Named(tf.DynamicCache):
        name = "mine"

    class Halving(tf.DynamicCache):
        def update(self, keys, values, *others, **options):
            return super().update(keys, values / 2, *others, **options)

    model = patched("llama")
    assert torch.equal(model(TOKENS, cache=Named()).logits, model(TOKENS).logits)
    assert_all_in_a_pass(model)
    assert_agree(*(each(TOKENS, cache=Halving()).logits for each in (model, on_modules(model))))
    assert ta.report(model).calls.on_modules == 2


def test_the_report_counts_each_way_and_each_reason():
    model = ta.patch(stock("llama"))
    assert ta.report(model, inputs=[TOKENS]).calls.native_share is None
    model(TOKENS)
    model(TOKENS, output_hidden_states=True)
    with torch.enable_grad():
        model(TOKENS)
    with model.model.layers[1].mlp.register_forward_hook(lambda *call: None):
        model(TOKENS)
    report = ta.report(model)
    reasons = {"gradients are on": 2, "mlp has a hook": 1}
    passes = {"output_hidden_states is set": 1, "gradients are on": 1, "mlp has a hook": 1}
    assert report.calls == tally.Calls(2, 3, 3, reasons, passes) and report.calls.native_share == 5 / 8
    assert "2 in a native pass, 3 natively one by one, 3 on the modules" in str(report)
    assert "2 on the modules, as gradients are on" in str(report)
    copied = ta.report(copy.deepcopy(model))
    assert copied == report and not copied.calls.total


def test_a_costly_cause_is_told_once_with_its_remedy_but_not_in_training(monkeypatch):
    monkeypatch.setattr(tally, "_SECONDS_WORTH_A_WARNING", 5 * tally._SECONDS_A_CALL)
    model, counts = patched("llama"), []
    with warnings.catch_warnings(record=True) as caught, torch.enable_grad():
        warnings.simplefilter("always")
        for training in (True, True, True, False, False, False, False):
            model.train(training)(TOKENS)
            counts.append(len(caught))
    assert counts == [0, 0, 0, 0, 0, 1, 1]
    assert "as gradients are on" in str(caught[0].message) and "torch.no_grad()" in str(caught[0].message)


@pytest.mark.parametrize("family", WITH_A_PASS)
def test_a_lowered_count_of_layers_is_taken_as_the_stock_model_takes_it(family):
    model = patched(family).base_model
    model(**inputs(family))
    model.config.num_hidden_layers = 1
    given = inputs(family) | ({"use_cache": False} if hasattr(model.config, "use_cache") else {})
    assert_agree(model(**given)[0], on_modules(model)(**given)[0])
    assert_all_in_a_pass(model)


def test_a_bert_that_is_a_decoder_is_not_said_to_have_failed():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = ta.patch(stock("bert", is_decoder=True))
    assert "only an encoder of its family has a native pass" in str(ta.report(model))
    assert_agree(model(TOKENS)[0], on_modules(model)(TOKENS)[0])
