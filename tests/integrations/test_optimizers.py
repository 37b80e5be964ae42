"""An optimizer that is given a patched model says how little of it trains."""

import warnings

import peft
import pytest
import torch
from torch import nn
from transformers import Trainer, TrainingArguments

import torchapprox as ta


def warnings_of(job):
    with warnings.catch_warnings(record=True, action="always") as caught:
        job()
    return [str(each.message) for each in caught if "trains only" in str(each.message)]


def two_steps(parameters):
    optimizer = torch.optim.SGD(parameters)
    return warnings_of(lambda: (optimizer.step(), optimizer.step()))


def test_trainer_warns_once_with_the_count_and_not_when_it_only_evaluates(kit, tmp_path):
    model, dense = kit.patched("llama"), kit.model("llama")
    rows = [{"input_ids": row, "labels": row} for row in kit.tokens(2, 8)]
    settings = TrainingArguments(tmp_path, max_steps=2, use_cpu=True, save_strategy="no", report_to=[])
    trainer = Trainer(model, settings, train_dataset=rows, eval_dataset=rows)
    assert not warnings_of(trainer.evaluate)
    (said,) = warnings_of(trainer.train)
    kept = sum(each.numel() for name, each in dense.named_parameters() if "norm" in name or "embed" in name)
    assert f"{kept:,} of the {dense.num_parameters():,} values" in said
    assert "LoRA" in said and "unpatch" in said


def test_a_plain_loop_warns_for_any_module_and_for_unfrozen_blocks(kit):
    plain = ta.patch(nn.Sequential(nn.Linear(256, 256), nn.Linear(256, 2)))
    assert "770 of the 66,306 values in Sequential" in two_steps(plain.parameters())[0]
    model = kit.patched().train()
    assert len(two_steps(model.transformer.h[1].parameters())) == 1


@pytest.mark.filterwarnings("ignore::UserWarning:peft", "ignore:a replaced layer cannot be trained")
def test_training_that_leaves_the_replaced_weights_on_purpose_is_quiet(kit):
    def patched():
        return kit.patched("llama").train()

    bystander, frozen, thawed = patched(), patched().requires_grad_(False), patched().requires_grad_(False)
    frozen.model.layers[0].input_layernorm.requires_grad_()
    thawed.model.layers[0].requires_grad_()
    prompt = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    for model in (
        peft.get_peft_model(patched(), peft.LoraConfig()),
        peft.get_peft_model(patched(), prompt),
        ta.unpatch(patched()),
        frozen,
        thawed,
        kit.model("llama"),
        bystander.get_input_embeddings(),
    ):
        assert not two_steps(model.parameters())
