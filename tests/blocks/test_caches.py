"""A cache under interruptions, gradients and copies."""

import copy
import pickle
import signal
import sys
import traceback

import pytest
import safetensors.torch
import torch
import transformers as tf
from block_families import both_ways, on_modules, patched
from hypothesis import given
from hypothesis import strategies as st
from kit import Kit
from transformers.utils import import_utils

import torchapprox as ta
from torchapprox.ops.transformer.chain import Chain

TOKENS = Kit.tokens(1, 100)


@pytest.fixture(params=[1, 2])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


def assert_holds_only_written_rows(cache, whole):
    for layer, wanted in zip(cache.layers, whole.layers, strict=True):
        length = int(layer.get_seq_length())
        for name in ("keys", "values") if length else ():
            assert torch.equal(getattr(layer, name)[:, :, :length], getattr(wanted, name)[:, :, :length])


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("hooked", [False, True])
@pytest.mark.parametrize("stop", range(4))
def test_an_interrupted_prefill_leaves_no_unwritten_row(stop, hooked, static, native_runs, monkeypatch):
    model = patched("llama")
    if hooked:
        model.model.layers[0].register_forward_hook(lambda *call: None)
    whole = model(TOKENS).cache
    cache = (
        tf.StaticCache(model.config, max_cache_len=100) if static else tf.DynamicCache(config=model.config)
    )
    model(TOKENS[:, :10], cache=cache)
    calls, run = [], Chain.run

    def interrupted(chain):
        calls.append(1)
        if len(calls) > stop:
            raise KeyboardInterrupt
        run(chain)

    monkeypatch.setattr(Chain, "run", interrupted)
    monkeypatch.setattr("torchapprox.ops.transformer.chain._MOST_ROWS_OF_ONE_CALL", 90)  # as if it were long
    with pytest.raises(KeyboardInterrupt):
        model(TOKENS[:, 10:], cache=cache)
    assert_holds_only_written_rows(cache, whole)
    assert hooked or static or [layer.get_seq_length() for layer in cache.layers] == [10, 10]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no interval timer")
def test_a_signal_handlers_own_exception_arrives(threads, native_runs):
    model, fired = patched("llama"), []
    whole = model(TOKENS).cache

    def handler(_, frame):
        # transformers' own tests of its environment catch every exception, in a dense model too.
        if any(each.f_globals is vars(import_utils) for each, _ in traceback.walk_stack(frame)):
            signal.setitimer(signal.ITIMER_REAL, 1e-4)
            return
        fired.append(1)
        raise TimeoutError

    previous = signal.signal(signal.SIGALRM, handler)
    try:
        for trial in range(60):
            cache = tf.DynamicCache(config=model.config)
            fired.clear()
            try:
                signal.setitimer(signal.ITIMER_REAL, 1e-3 + trial * 1e-4)
                for token in TOKENS.split(1, 1):
                    model(token, cache=cache)
                    assert not fired, "the exception was swallowed"
                signal.setitimer(signal.ITIMER_REAL, 0)
            except TimeoutError:
                assert_holds_only_written_rows(cache, whole)
            assert fired
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("static", [False, True])
def test_gradients_reach_trainable_keys_and_values(static, native_runs):
    model, gradients = patched("llama").requires_grad_(False), []
    for each in (model, on_modules(model)):
        prefix = torch.randn(2, 1, 2, 5, 64, generator=torch.Generator().manual_seed(0)).requires_grad_()
        cache = tf.StaticCache(each.config, max_cache_len=20) if static else tf.DynamicCache()
        with torch.enable_grad():
            for index in range(2):
                cache.update(prefix[0], prefix[1], index)
            each(TOKENS[:, :4], cache=cache).logits.square().sum().backward()
        gradients.append(prefix.grad)
    assert gradients[1].norm() > 0 and Kit.error(*gradients) < 1e-4


@pytest.mark.parametrize("length", [1, 6, 40])
def test_at_most_a_quarter_more_rows_are_held_than_shown(length, native_runs):
    model, cache = patched("llama"), tf.DynamicCache()
    keys = model(Kit.tokens(4, length), cache=cache).cache.layers[0].keys
    assert keys.is_contiguous() and keys.untyped_storage().nbytes() == keys.nbytes
    for _ in range(30):
        keys = model(Kit.tokens(4, 1), cache=cache).cache.layers[0].keys
        assert keys.untyped_storage().nbytes() <= 1.25 * keys.nbytes
    saved = safetensors.torch.save({"keys": keys.contiguous()})
    assert torch.equal(safetensors.torch.load(saved)["keys"], keys)


def test_a_shallow_copy_has_its_own_rows_once_it_has_taken_a_step(native_runs):
    model, cache = patched("llama"), tf.DynamicCache()
    model(TOKENS[:, :40], cache=cache)
    model(TOKENS[:, 40:41], cache=cache)
    twin = copy.copy(cache)
    twin.layers = [copy.copy(layer) for layer in cache.layers]
    before = cache.layers[0].values.clone()
    model(TOKENS[:, 41:42], cache=twin)
    twin.layers[0].values.zero_()
    assert torch.equal(cache.layers[0].values, before)


def _as_stock(cache):
    """A copy with transformers' own layers."""
    return pickle.loads(pickle.dumps(cache))


CALLS = st.sampled_from(["step", "step", "three", "crop", "reorder", "reorder", "read", "assign", "select"])


@given(calls=st.lists(st.tuples(CALLS, st.integers(0, 26)), max_size=14))
def test_a_layer_that_owns_its_buffer_acts_as_the_stock_one(calls, native_runs):
    model = both_ways("qwen2")[0].model  # one layer has a window
    ours, theirs, taken = tf.DynamicCache(config=model.config), tf.DynamicCache(config=model.config), []
    ours.activate_past_recording(), theirs.activate_past_recording()
    for call, number in [("three", 0), ("three", 1), *calls, ("step", 0)]:
        order = torch.tensor([number % 3, number // 3 % 3, number // 9])
        results = []
        for cache in (ours, theirs := _as_stock(theirs)):
            if call in ("step", "three", "crop"):
                results.append(model(Kit.tokens(3, 1 if call == "step" else 3, number), cache=cache)[0])
                cache.crop(-(number % 4) if call == "crop" else 0)
            elif call in ("reorder", "select"):
                (cache.reorder_cache if call == "reorder" else cache.batch_select_indices)(order)
            elif call == "assign":
                cache.layers[number % 2].values = -cache.layers[number % 2].values
        if call == "read":
            taken += [(layer.keys, layer.keys.clone()) for layer in ours.layers]
        assert not results or torch.equal(*results)
    assert all(torch.equal(*pair) for pair in taken)
    assert [type(layer) for layer in _as_stock(ours).layers] == [
        tf.DynamicLayer,
        tf.cache_utils.DynamicSlidingWindowLayer,
    ]
    for found, wanted in zip(ours.layers, theirs.layers, strict=True):
        assert torch.equal(found.keys, wanted.keys) and torch.equal(found.values, wanted.values)


def test_a_crop_and_a_reordering_keep_the_buffer(native_runs):
    model, cache = patched("llama"), tf.DynamicCache()
    for tokens in (80, 4):
        model(Kit.tokens(3, tokens), cache=cache)
    buffer = cache.layers[0].buffer
    for order in ([0, 0, 1], [2, 0, 0], [1, 2, 1]):
        cache.crop(-2)
        cache.reorder_cache(torch.tensor(order))
        model(Kit.tokens(3, 3), cache=cache)
    assert cache.layers[0].buffer is buffer and buffer._common.min() >= 82


@pytest.mark.parametrize("rounds", [False, True])
def test_beams_read_their_common_rows_from_the_first_of_them(rounds, threads, native_runs):
    model = patched("llama")
    cache, apart = (ta.ApproxCache(model) if rounds else tf.DynamicCache() for _ in range(2))
    for each in (cache, apart):
        for tokens in (90, 1):
            model(Kit.tokens(4, tokens, tokens), cache=each)
        each.reorder_cache(torch.tensor([0, 0, 3, 3]))
    apart = pickle.loads(pickle.dumps(apart))  # which knows of no common rows
    for layer in cache.layers:
        for part in layer.buffer.parts:
            part[1::2, :, :91] = 0
    for tokens in (1, 17):
        ids = Kit.tokens(4, tokens, 5)
        assert torch.equal(model(ids, cache=cache).logits, model(ids, cache=apart).logits)
