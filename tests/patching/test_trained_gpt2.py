"""The patch on trained weights. One patched GPT-2 serves every test that can share it."""

import json

import pytest
import torch
from forked import forked
from shared_fits import sharing_fits
from studies.stand_ins import gpt2_as_opt
from transformers import pipeline

import torchapprox as ta
from torchapprox.bench.models import GPT2, load_model, load_tokenizer, shallow_copy
from torchapprox.reporting.measuring import compare
from torchapprox.text import file_text, read_tokens

PROMPT = "The Eiffel Tower stands in the city of"

LOADER = """
import sys, torch
from transformers import AutoModelForCausalLM

folder = sys.argv[1]
try:
    AutoModelForCausalLM.from_pretrained(folder)
except RuntimeError:
    print("refused without the import")

import torchapprox as ta

with torch.no_grad():
    logits = AutoModelForCausalLM.from_pretrained(folder)(torch.load(f"{folder}/tokens.pt")).logits
torch.save(logits, sys.argv[2])
print(ta.kernel_name())
"""


@pytest.fixture(scope="module")
def exact():
    return load_model(GPT2)


@pytest.fixture(scope="module")
def tokenizer():
    return load_tokenizer(GPT2)


@pytest.fixture(scope="module")
def patched(exact):
    with sharing_fits():
        return ta.patch(shallow_copy(exact))


@pytest.fixture(scope="module")
def saved(patched, tokenizer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("gpt2")
    patched.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def read(shared_data, tokenizer):
    return lambda name, count: read_tokens(file_text(shared_data / "text" / name), tokenizer, count)[None]


def test_with_no_data_gpt2_stays_within_a_thousandth_of_a_nat(patched, exact, read):
    result = ta.report(patched)
    assert (len(result.replaced), len(result.left)) == (49, 0)
    assert all(layer.bytes <= 0.35 * layer.dense_bytes for layer in result.layers)
    assert compare(patched, [read("wiki.test.raw", 1024)], exact).kl <= 0.001


def test_so_does_an_opt_that_holds_its_weights(exact, read):
    opt = gpt2_as_opt(exact)
    model = ta.patch(shallow_copy(opt))
    assert len(ta.report(model).replaced) == 73
    assert compare(model, [read("wiki.test.raw", 512)], opt).kl <= 0.001


def test_later_tokens_leave_earlier_logits_bit_for_bit(patched, tokenizer):
    tokens = tokenizer(PROMPT * 10, return_tensors="pt").input_ids
    changed = torch.cat([tokens[:, :41], tokens[:, 41:] + 1000], dim=1)
    with torch.no_grad():
        assert torch.equal(patched(tokens).logits[:, :41], patched(changed).logits[:, :41])


def test_a_tolerance_holds_on_fresh_text_and_in_another_language(exact, read):
    calibration = read("wiki.valid.raw", 2048).view(4, 1, 512)
    model = ta.patch(shallow_copy(exact), ta.ApproxConfig(tol=0.01), calibration=list(calibration))
    layers = ta.report(model).replaced
    assert len(layers) >= 20
    english = compare(model, [read("wiki.test.raw", 512)], exact, layers=True)
    assert all(english.errors[layer.name].value <= 0.012 for layer in layers)
    assert all(layer.error_source == "held-out rows" for layer in layers)
    assert compare(model, [read("de_die_verwandlung.txt", 256)], exact).kl <= 0.0015


@pytest.mark.parametrize("kernel", ["same", "torch"])
def test_a_new_process_loads_it_only_with_the_import(patched, saved, tokenizer, kernel, tmp_path):
    tokens = tokenizer(PROMPT, return_tensors="pt").input_ids
    torch.save(tokens, saved / "tokens.pt")
    kernel = ta.kernel_name() if kernel == "same" else kernel
    printed = forked(LOADER, saved, tmp_path / "logits.pt", TORCHAPPROX_KERNEL=kernel)
    assert printed.splitlines()[-2:] == ["refused without the import", kernel]
    with torch.no_grad():
        theirs, ours = torch.load(tmp_path / "logits.pt"), patched(tokens).logits
    if kernel == ta.kernel_name():
        assert torch.equal(theirs, ours)
    else:  # another order of float sums moves a few codes, and the difference grows to the patch's own error
        assert (ours.softmax(-1) * (ours.log_softmax(-1) - theirs.log_softmax(-1))).sum(-1).mean() < 0.001


def test_a_text_generation_pipeline_runs_the_saved_model(saved, patched, tokenizer):
    generator = pipeline("text-generation", model=str(saved))
    assert isinstance(generator.model.lm_head, ta.ApproxLinear)
    settings = {"max_new_tokens": 8, "do_sample": False, "pad_token_id": tokenizer.eos_token_id}
    expected = tokenizer.decode(patched.generate(**tokenizer(PROMPT, return_tensors="pt"), **settings)[0])
    assert generator(PROMPT, **settings)[0]["generated_text"] == expected


def test_the_evaluation_harness_scores_it_on_a_local_task(patched, exact, tokenizer, tmp_path):
    import lm_eval
    from lm_eval.models.huggingface import HFLM
    from lm_eval.tasks import TaskManager

    questions = [
        ("Monday, Tuesday, Wednesday,", ["Thursday", "banana"], 0),
        ("She poured herself a cup of", ["bricks", "coffee"], 1),
        ("The United States of", ["America", "yesterday"], 0),
    ]
    rows = [json.dumps(dict(zip(("text", "choices", "answer"), row, strict=True))) for row in questions]
    (tmp_path / "questions.jsonl").write_text("\n".join(rows))
    task = {
        "task": "completions",
        "dataset_path": "json",
        "dataset_kwargs": {
            "data_files": {"test": str(tmp_path / "questions.jsonl")},
            "cache_dir": str(tmp_path),
        },
        "test_split": "test",
        "output_type": "multiple_choice",
        "doc_to_text": "text",
        "doc_to_choice": "choices",
        "doc_to_target": "answer",
        "metric_list": [{"metric": "acc"}],
    }

    def scores(model):
        wrapper, manager = HFLM(model, tokenizer=tokenizer, batch_size=2), TaskManager(include_defaults=False)
        results = lm_eval.simple_evaluate(
            wrapper, tasks=[dict(task)], task_manager=manager, bootstrap_iters=0
        )
        likelihoods = [
            choice[0] for sample in results["samples"]["completions"] for choice in sample["filtered_resps"]
        ]
        return results["results"]["completions"]["acc,none"], likelihoods

    (accuracy, ours), (_, theirs) = scores(patched), scores(exact)
    assert accuracy == 1
    assert ours == pytest.approx(theirs, abs=0.2)
