"""Native families inside other models, and blocks that are only partly native."""

import copy

import pytest
import torch
import transformers as tf
from block_families import HYBRIDS, assert_agree, inputs, on_modules, patched, stock
from kit import VOCABULARY, Kit

import torchapprox as ta

IMAGE = VOCABULARY - 1


def _llava():
    parts = {"vision_config": stock("clip_vision_model").config, "text_config": stock("llama").config}
    return tf.LlavaForConditionalGeneration(tf.LlavaConfig(**parts, image_token_id=IMAGE)), 16


def _gemma3():
    parts = {"vision_config": stock("siglip_vision_model").config, "text_config": stock("gemma3_text").config}
    model = tf.Gemma3ForConditionalGeneration(
        tf.Gemma3Config(**parts, image_token_index=IMAGE, mm_tokens_per_image=4)
    )
    model.model.multi_modal_projector.mm_input_projection_weight.data.normal_(std=0.05)
    return model, 4


@pytest.mark.parametrize("build", [_llava, _gemma3])
def test_both_towers_of_a_model_with_images_run_natively(build, native_runs, chains):
    model, count = build()
    dense = copy.deepcopy(model.eval())
    ta.patch(model)
    assert "blocks: 4 of 4 run natively" in str(ta.report(model))
    tokens, results = Kit.tokens(2, 30).clamp(max=IMAGE - 1), []
    tokens[:, 3 : 3 + count] = IMAGE
    given = {"input_ids": tokens, **inputs("vit")}
    if build is _gemma3:
        given["token_type_ids"] = (tokens == IMAGE).long()  # an image's tokens see each other
    native_runs.clear()
    for each in (dense, on_modules(model), model):
        first = each(**given, use_cache=True)
        chains.clear()
        results.append(torch.cat([first.logits, each(input_ids=tokens[:, :1], cache=first.cache).logits], 1))
    exact, wanted, found = results
    # Four blocks in a row round twice as many codes the other way as two do.
    assert Kit.error(found, wanted) < 0.02 and Kit.error(found, exact) < 1.1 * Kit.error(wanted, exact)
    assert len(native_runs) == 6 and len(chains) == 1


@pytest.mark.parametrize("family", HYBRIDS)
def test_a_hybrid_decodes_on_its_own_cache(family, native_runs):
    model, results = patched(family), []
    for each in (model, on_modules(model)):
        cache = tf.DynamicCache(config=each.config)
        results.append(
            torch.cat([each(part, cache=cache).logits for part in Kit.tokens().split([22, 1, 1], 1)], 1)
        )
    assert_agree(*results)
    assert len(native_runs) == 6


def test_the_report_says_which_sublayers_of_a_hybrid_are_native(native_runs):
    lfm2, qwen = (str(ta.report(patched(family))) for family in ("lfm2", "qwen3_5_text"))
    assert "blocks: 1 of 2 run natively, and 1 in part" in lfm2
    assert "model.layers.0: the feed-forward layers run natively, and conv on its modules" in lfm2
    assert "blocks: 0 of 2 run natively, and 2 in part" in qwen and "linear_attn on its modules" in qwen


def test_a_hook_in_a_mixer_runs_and_leaves_the_rest_native(native_runs):
    model = patched("lfm2")
    twin, before = on_modules(model), model(Kit.tokens()).logits
    for each in (model, twin):
        each.model.layers[0].conv.register_forward_hook(lambda *call: -call[2])
    after = model(Kit.tokens()).logits
    assert_agree(after, twin(Kit.tokens()).logits)
    assert Kit.error(after, before) > 0.05 and len(native_runs) == 4
