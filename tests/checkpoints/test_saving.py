"""Whatever loads from a dense checkpoint loads from a patched one."""

import os
import textwrap

import peft
import pytest
import torch
import transformers
from sweep.small_models import possible_inputs, small_model
from torch import nn
from transformers import AutoModel, AutoModelForCausalLM

import torchapprox as ta


@torch.no_grad()
def first_output(model, **inputs):
    return model(**(inputs or next(possible_inputs(model, 1))))[0]


def reloaded(model, folder, **options):
    model.save_pretrained(folder)
    return type(model).from_pretrained(folder, **options)


def test_modules_kept_in_float32_stay_so(kit, tmp_path):
    dense = kit.model("t5")
    dense.encoder.block[0].layer[1].DenseReluDense.wo.weight.data *= 1e6  # its output passes float16's range
    model = ta.patch(reloaded(dense, tmp_path / "dense", dtype=torch.float16))
    loaded = reloaded(model, tmp_path / "patched")
    assert loaded.encoder.block[0].layer[1].DenseReluDense.wo.weight.dtype == torch.float32
    assert torch.equal(kit.output(loaded, "t5"), kit.output(model, "t5"))
    assert kit.error(kit.output(loaded, "t5"), kit.output(dense, "t5")) < 0.03


@pytest.mark.parametrize("original_format", [True, False])
def test_joined_weights_round_trip_when_only_some_are_replaced(kit, tmp_path, original_format):
    model = ta.patch(small_model("nomic_bert"), ta.ApproxConfig(include="*.q_proj"))
    model.save_pretrained(tmp_path, save_original_format=original_format)
    loaded, info = type(model).from_pretrained(tmp_path, output_loading_info=True)
    assert not any(info.values())
    assert torch.equal(first_output(loaded), first_output(model))
    assert torch.equal(first_output(reloaded(ta.unpatch(loaded), tmp_path / "dense")), first_output(loaded))


def test_clips_towers_load_on_their_own(kit, tmp_path):
    model = small_model("clip")
    inputs = list(possible_inputs(model, 1))[1]
    ta.patch(model, calibration=[inputs]).save_pretrained(tmp_path)
    with torch.no_grad():
        expected = model(**inputs)
        text = transformers.CLIPTextModel.from_pretrained(tmp_path)(inputs["input_ids"])
        vision = transformers.CLIPVisionModelWithProjection.from_pretrained(tmp_path)(inputs["pixel_values"])
    assert torch.equal(text[0], expected.text_model_output[0])
    assert kit.error(nn.functional.normalize(vision.image_embeds), expected.image_embeds) < 1e-6


def test_llama_loads_for_question_answering_as_its_dense_checkpoint_does(kit, tmp_path):
    """That class has another name for its body, so transformers finds none in a causal model's file."""
    missing = []
    for model in (kit.model("llama"), kit.patched("llama")):
        model.save_pretrained(tmp_path)
        _, info = transformers.AutoModelForQuestionAnswering.from_pretrained(
            tmp_path, output_loading_info=True
        )
        missing.append(info["missing_keys"])
    assert missing[0] == missing[1]


def test_a_body_saves_alone_and_loads_under_any_head(kit, tmp_path):
    body = kit.patched("llama").model
    body.save_pretrained(tmp_path)
    for auto_class in (AutoModel, AutoModelForCausalLM, transformers.AutoModelForQuestionAnswering):
        assert torch.equal(kit.output(auto_class.from_pretrained(tmp_path).base_model), kit.output(body))


@pytest.mark.parametrize("part", ["language_model", "vision_tower"])
def test_llava_round_trips_with_one_part_patched(kit, tmp_path, part):
    model = small_model("llava")
    ta.patch(getattr(model.model, part))
    loaded = reloaded(model, tmp_path)
    assert kit.replaced(loaded) == kit.replaced(model) != []
    kit.assert_same_state(loaded, model)
    kit.assert_same_state(AutoModel.from_pretrained(tmp_path), model.model)


def test_a_replaced_classifier_gives_way_to_one_of_another_size(kit, tmp_path):
    model = ta.patch(kit.model("roberta", num_labels=300), ta.ApproxConfig(include="classifier.*"))
    with pytest.raises(RuntimeError, match="mismatched"):
        reloaded(model, tmp_path, num_labels=3)
    loaded = type(model).from_pretrained(tmp_path, num_labels=3, ignore_mismatched_sizes=True)
    assert kit.replaced(loaded) == ["classifier.dense"]
    assert kit.output(loaded).shape == (2, 3)


def test_a_head_that_the_config_ties_and_the_weights_do_not_stays_untied(kit, tmp_path):
    model = kit.model()
    model.lm_head.weight = nn.Parameter(torch.randn(320, 256) / 50)
    loaded = ta.unpatch(reloaded(ta.patch(model), tmp_path))
    assert kit.error(kit.output(loaded), kit.output(model)) < 0.03


def test_a_save_that_could_not_be_loaded_fails_before_it_writes(kit, tmp_path):
    wrapped = peft.get_peft_model(kit.patched("llama"), peft.LoraConfig(target_modules=["q_proj"]))
    with pytest.raises(ValueError, match=r"cannot save .*q_proj.* unload"):
        wrapped.get_base_model().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="cannot save a state_dict that lacks"):
        kit.patched().save_pretrained(tmp_path, state_dict=kit.model().state_dict())
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_loaded_model_answers_in_a_forked_child(kit, tmp_path):
    kit.patched().save_pretrained(tmp_path)
    program = """
        import os, signal, sys, torch, torchapprox, transformers
        torch.set_num_threads(2)
        model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])
        if not os.fork():
            signal.alarm(120)  # ends a child that hangs
            os._exit(0 if model(torch.arange(100)[None]).logits.isfinite().all() else 1)
        print(os.wait()[1])
    """
    assert kit.python("-c", textwrap.dedent(program), tmp_path).strip() == "0"


def test_a_loaded_model_runs_its_blocks_natively(kit, native_kernel, tmp_path):
    assert "blocks: 2 of 2 run natively" in ta.report(reloaded(kit.patched(), tmp_path)).notes


def test_a_saved_model_keeps_its_tied_head_for_adapters_and_unpatch(kit, tmp_path):
    kit.patched().save_pretrained(tmp_path)
    model = AutoModelForCausalLM.from_pretrained(tmp_path).dequantize()
    assert model.lm_head.weight is model.transformer.wte.weight
