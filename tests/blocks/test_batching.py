"""Continuous batching runs native blocks, and a request gets the tokens that it would get alone."""

import sys
import threading

import psutil
import pytest
import torch
import transformers as tf
from block_families import DECODERS, MIXTURES, on_modules, patched, stock
from kit import Kit
from transformers.generation.continuous_batching import PagedAttentionCache, cache_allocators, continuous_api
from transformers.generation.continuous_batching.utils import WorkloadHints

import torchapprox as ta
from torchapprox.blocks.fusion import configure
from torchapprox.blocks.status import status_lines
from torchapprox.compat import paged_cache
from torchapprox.ops.runtime.snapshot import Unsupported
from torchapprox.ops.transformer.chain import Chain
from torchapprox.ops.transformer.pages import PackedRequests

# transformers cannot batch these, patched or not.
UNBATCHED = {"opt": "get_seq_length", "gpt_neo": "kwargs", "gpt_neox": "kwargs"}
PROMPTS = [Kit.tokens(1, length, seed=length)[0].tolist() for length in (41, 3, 1, 18, 9)]
NEW_TOKENS = 6
# Prompts are split, pages are crossed and windows wrap around.
SMALL = {"num_blocks": 48, "page_size": 4, "max_batch_tokens": 24}


@pytest.fixture(autouse=True)
def _no_collection(monkeypatch):
    """A manager collects garbage when it stops, which would take most of these tests' time."""
    monkeypatch.setattr(continuous_api.gc, "collect", lambda: 0)


@pytest.fixture
def steps(monkeypatch, native_runs):
    """For each step of a batch: its tokens, and how many blocks attended natively on the paged cache."""
    found, attend, compute = [], Chain.attend, continuous_api.ModelRunner.compute_batch

    def counted_attend(chain, sublayer, batch, *others, **options):
        if isinstance(batch.sight, PackedRequests):
            found[-1][1] += 1
        return attend(chain, sublayer, batch, *others, **options)

    def counted_step(runner, model, batch):
        found.append([batch["input_ids"].shape[1], 0])
        return compute(runner, model, batch)

    monkeypatch.setattr(Chain, "attend", counted_attend)
    monkeypatch.setattr(continuous_api.ModelRunner, "compute_batch", counted_step)
    return found


def native_blocks(steps):
    return {count for _, count in steps}


def greedy(**changes):
    return tf.GenerationConfig(max_new_tokens=NEW_TOKENS, do_sample=False, eos_token_id=-1, **changes)


def batched(model, prompts=PROMPTS, **settings):
    """Each request's tokens, and their log-probabilities."""
    settings = tf.ContinuousBatchingConfig(**SMALL | settings, return_logprobs=True)
    results = model.generate_batch(prompts, greedy(), settings).values()
    assert [result.error for result in results] == [None] * len(prompts)
    return [(result.generated_tokens, result.logprobs) for result in results]


def generated(model, prompt, count=NEW_TOKENS):
    found = model.generate(
        torch.tensor([prompt]),
        attention_mask=torch.ones(1, len(prompt), dtype=torch.long),
        max_new_tokens=count,
        do_sample=False,
        eos_token_id=None,
        output_logits=True,
        return_dict_in_generate=True,
    )
    likeliest = torch.cat(found.logits).softmax(1).max(1)
    return likeliest.indices.tolist(), likeliest.values.log().tolist()


def assert_as_generated(found, model, prompts=PROMPTS, tolerance=1e-5):
    """A head that was left dense rounds differently for each number of rows."""
    for (tokens, scores), prompt in zip(found, prompts, strict=True):
        wanted_tokens, wanted_scores = generated(model, prompt)
        assert tokens == wanted_tokens
        assert scores == pytest.approx(wanted_scores, abs=tolerance)


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        *((family, torch.float32) for family in DECODERS | MIXTURES if family not in UNBATCHED),
        ("llama", torch.bfloat16),
        ("mistral", torch.float16),
    ],
)
def test_a_batch_runs_natively_and_gives_what_generate_gives(family, dtype, steps):
    model = patched(family, dtype)
    assert_as_generated(batched(model), model)
    assert native_blocks(steps) == {2} and max(steps)[0] == SMALL["max_batch_tokens"]


@pytest.mark.parametrize("family", UNBATCHED)
def test_a_family_that_transformers_cannot_batch_raises_as_the_dense_model_does(family):
    for model in (stock(family), patched(family)):
        with pytest.raises((AttributeError, TypeError), match=UNBATCHED[family]):
            batched(model)


def test_a_request_has_the_same_bits_in_any_batch_and_in_a_cache_that_overflows(steps):
    model = patched("llama")
    together = batched(model)
    assert batched(model, PROMPTS[:1], max_batch_tokens=64, page_size=32) == together[:1]
    assert batched(model, PROMPTS[::-1], scheduler_type="prefill_first") == together[::-1]
    steps.clear()
    crowded = batched(model, num_blocks=13, safety_margin=0.0)
    assert [tokens for tokens, _ in crowded] == [tokens for tokens, _ in together]
    assert native_blocks(steps) == {2}


def test_requests_share_the_pages_of_a_prefix(steps):
    model, prompts = patched("llama"), [PROMPTS[0][:32] + tail for tail in PROMPTS[1:4]]
    found = batched(model, prompts, max_requests_per_batch=1)
    assert sum(tokens for tokens, _ in steps) == sum(map(len, prompts)) - 2 * 32 + 3 * (NEW_TOKENS - 1)
    assert native_blocks(steps) == {2}
    assert_as_generated(found, model, prompts)


def test_a_request_forks_into_several_sequences(steps):
    model, options = patched("llama"), greedy()
    options.do_sample, options.top_k, options.num_return_sequences = True, 1, 2
    results = model.generate_batch(PROMPTS[1:4], options, tf.ContinuousBatchingConfig(**SMALL))
    wanted = [generated(model, prompt)[0] for prompt in PROMPTS[1:4] for _ in range(2)]
    assert [each.generated_tokens for each in results.values()] == wanted and native_blocks(steps) == {2}


def test_a_long_request_does_not_set_the_rotary_frequencies_of_a_short_one(steps):
    factors = {"short_factor": [1.0] * 24, "long_factor": [4.0] * 24, "original_max_position_embeddings": 16}
    rope = {"rope_type": "longrope", "rope_theta": 1e4, **factors}
    model = ta.patch(stock("phi3", rope_parameters=rope, original_max_position_embeddings=16))
    assert_as_generated(batched(model, PROMPTS[:3], max_batch_tokens=64), model, PROMPTS[:3])
    assert native_blocks(steps) == {2}


@pytest.mark.parametrize("family", ["llama", "gemma2"])
def test_a_paged_cache_of_8_bits_gives_what_generate_gives(family, steps):
    model = patched(family)
    configure(model, ta.ApproxConfig(cache_bits=8))
    assert_as_generated(found := batched(model), model)
    assert native_blocks(steps) == {2}
    model.model.layers[1].mlp.register_forward_hook(lambda *call: None)
    for (_, scores), (_, wanted) in zip(batched(model), found, strict=True):
        assert scores[0] == pytest.approx(wanted[0], abs=0.05)


def test_a_longer_request_does_not_stretch_dynamic_frequencies(steps):
    rope = {"rope_type": "dynamic", "rope_theta": 1e4, "factor": 4.0}
    model = ta.patch(stock("llama", rope_parameters=rope, max_position_embeddings=8))
    prompts = [Kit.tokens(1, length, length)[0].tolist() for length in (30, 12)]
    assert batched(model, prompts, max_batch_tokens=64)[1:] == batched(
        model, prompts[1:], max_batch_tokens=64
    )
    assert native_blocks(steps) == {2}


def test_a_loaded_model_is_served_and_a_cancelled_request_harms_no_other(steps, tmp_path):
    """These are the calls of `transformers serve`. The trials run with continuous batching's attention."""
    patched("gemma2").save_pretrained(tmp_path)
    model = tf.AutoModelForCausalLM.from_pretrained(tmp_path)
    model.generation_config = greedy()
    settings = tf.ContinuousBatchingConfig(per_request_processors=True)
    manager = model.init_continuous_batching(None, settings, WorkloadHints(max_prompt_length=128))
    manager.warmup()
    manager.start()
    try:
        manager.add_request(PROMPTS[3], "cancelled", max_new_tokens=10**6, streaming=True)
        assert manager.get_result(timeout=60).request_id == "cancelled"
        manager.add_request(PROMPTS[0], "beside", max_new_tokens=20)
        manager.cancel_request("cancelled")
        manager.add_request(PROMPTS[4], "after", max_new_tokens=20)
        results = {}
        while not results.keys() >= {"beside", "after"}:
            result = manager.get_result(timeout=60)
            results[result.request_id] = result.generated_tokens
        assert not manager.batch_processor.scheduler.has_pending_requests()
    finally:
        manager.stop(hard_stop=True)
    assert native_blocks(steps) == {2}
    assert results["beside"] == generated(model, PROMPTS[0], 20)[0]
    assert results["after"] == generated(model, PROMPTS[4], 20)[0]


@pytest.mark.parametrize("family", ["qwen2", "gemma2"])
def test_a_hook_leaves_the_other_block_native_on_the_same_cache(family, steps):
    model, seen = patched(family), []
    wanted = batched(model)
    model.model.layers[0].register_forward_hook(lambda *_: None)
    assert batched(model) == wanted and native_blocks(steps) == {2}
    steps.clear()
    model.model.layers[0].mlp.register_forward_hook(lambda *_: seen.append(1))
    assert_as_generated(batched(model), model, tolerance=0.01)
    assert native_blocks(steps) == {1} and len(seen) > len(steps)


@pytest.mark.parametrize("owner", [PagedAttentionCache, cache_allocators.SlidingAttentionCacheAllocator])
def test_a_replaced_update_is_called_and_reported(owner, steps, monkeypatch):
    model, calls, update = patched("mistral"), [], owner.update
    assert not any("continuous batching" in line for line in status_lines(model))
    monkeypatch.setattr(
        owner, "update", lambda *args, **kwargs: (calls.append(1), update(*args, **kwargs))[1]
    )
    assert_as_generated(batched(model), on_modules(model), tolerance=0.01)
    assert native_blocks(steps) == {0} and len(calls) == 2 * len(steps)
    line = f"  continuous batching: on the modules, as {owner.__name__}.update has been replaced"
    assert line in status_lines(model)


def test_the_modules_run_if_a_private_name_has_gone(steps, monkeypatch):
    monkeypatch.setattr(paged_cache, "keys_and_values", lambda allocator, layer: allocator.renamed)
    model = patched("llama")
    assert_as_generated(batched(model), on_modules(model), tolerance=0.01)
    assert native_blocks(steps) == {0}


def test_the_background_thread_has_the_callers_thread_count(steps, monkeypatch):
    model, counts, before, finish = patched("llama"), set(), torch.get_num_threads(), Chain.finish
    wanted = batched(model)

    def noted(*arguments):
        counts.add((threading.current_thread() is threading.main_thread(), torch.get_num_threads()))
        return finish(*arguments)

    monkeypatch.setattr(Chain, "finish", noted)
    torch.set_num_threads(3)
    try:
        assert batched(model) == wanted
    finally:
        torch.set_num_threads(before)
    assert counts == {(False, 3)}


def resolved(model, monkeypatch, settings=None, **options):
    """The settings with which `generate_batch` would make its cache."""

    def stop(manager):
        raise InterruptedError(manager.continuous_batching_config)

    monkeypatch.setattr(tf.ContinuousBatchingManager, "warmup", stop)
    with pytest.raises(InterruptedError) as raised:
        model.generate_batch(PROMPTS, greedy(), settings, **options)
    found = raised.value.args[0]
    return found.num_blocks, found.max_batch_tokens


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count a process's memory in other ways")
def test_the_cache_takes_memory_only_as_it_fills():
    model, process = patched("llama"), psutil.Process()
    settings = tf.ContinuousBatchingConfig(num_blocks=1024, max_batch_tokens=8)
    before, manager = process.memory_info().rss, model.init_continuous_batching(greedy(), settings)
    manager.warmup()
    cache = manager.batch_processor.cache.cache_tensor
    assert process.memory_info().rss - before < cache.nbytes / 4 and not cache[: 1 << 20].any()


def test_the_default_cache_fits_the_requests_and_a_given_setting_stays(monkeypatch):
    model, settings = patched("llama"), tf.ContinuousBatchingConfig(max_memory_percent=0.5)
    assert resolved(model, monkeypatch) == (6, 512)
    assert resolved(model, monkeypatch, persistent_manager=True) == (128, 512)
    assert resolved(model, monkeypatch, tf.ContinuousBatchingConfig(**SMALL)) == (48, 24)
    assert resolved(model, monkeypatch, settings) == (None, 512) and settings.max_batch_tokens is None
    assert resolved(stock("llama"), monkeypatch) == (None, 8192)
    assert resolved(model, monkeypatch, max_new_tokens=10**12) == (None, 512)


@pytest.mark.parametrize(("context", "share"), [(256, 0.25), (1 << 20, 0.6)])
def test_the_default_cache_fits_a_containers_memory(monkeypatch, tmp_path, context, share):
    model, limit = patched("llama"), 64 << 20
    monkeypatch.setattr(model.config, "max_position_embeddings", context)
    monkeypatch.setattr("torchapprox.resources._memory_limits", lambda: [(tmp_path, limit)])
    manager = model.init_continuous_batching(greedy())
    manager.warmup()
    assert limit / 100 < manager.batch_processor.cache.cache_tensor.nbytes < limit * share


@pytest.mark.parametrize(
    "change",
    [
        {"token_starts": [0, 2, 4]},
        {"token_starts": [0, 4, 3]},
        {"key_starts": [0, 1, 5]},
        {"key_starts": [0, 5]},
        {"read_places": [7, 8, 0, 1]},
        {"read_places": [7, 8, 1, 0, 2]},
        {"read_places": [7, -1, 0, 1, 2]},
        {"read_places": [7, 9, 0, 1, 2]},
        {"write_places": [0.0, 1.0, 2.0]},
    ],
)
def test_indices_that_do_not_fit_never_reach_the_kernel(change):
    attention = patched("llama").model.layers[0].checked_plan(set()).sublayers[0]

    def pages(**given):
        requests = PackedRequests(**{name: torch.tensor(value) for name, value in given.items()})
        return requests.room(torch.empty(9, 2, 64), torch.empty(9, 2, 64), attention, torch.empty(1, 3, 256))

    given = {"token_starts": [0, 2, 3], "key_starts": [0, 4, 5]}
    given |= {"read_places": [7, 8, 0, 1, 2], "write_places": [0, 1, 2]}
    assert pages(**given).fields
    with pytest.raises(Unsupported):
        pages(**given | change)
