import time

import pytest
import torch
import transformers

from torchapprox.bench.decoding import continue_greedily, time_decoding


@pytest.fixture
def model():
    config = transformers.GPT2Config(
        vocab_size=32, n_embd=16, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0
    )
    return transformers.GPT2LMHeadModel(config).eval()


def test_the_prompts_pass_is_not_on_the_clock(model, monkeypatch):
    """The clock here counts the tokens that the model has read."""
    read = []
    model.transformer.wte.register_forward_pre_hook(lambda _, inputs: read.append(inputs[0].numel()))
    monkeypatch.setattr(time, "perf_counter", lambda: sum(read))
    tokens, seconds = continue_greedily(model, torch.randint(32, (1, 20)), 5)
    assert (len(tokens), seconds, sum(read)) == (6, 5, 25)


def test_a_models_own_settings_neither_sample_nor_end_the_text(model):
    prompt = torch.randint(32, (1, 4))
    tokens, _ = continue_greedily(model, prompt, 5)
    model.generation_config.update(eos_token_id=tokens[0], do_sample=True, num_beams=2)
    assert continue_greedily(model, prompt, 5)[0] == tokens


def test_rates_and_agreement_are_against_the_first():
    seconds = iter([9.0, 1.0, 4.0, 2.0])
    contenders = {"first": lambda: ([1, 2, 3, 4, 5], 8.0), "second": lambda: ([1, 2, 0, 4, 5], next(seconds))}
    first, second = time_decoding(contenders, rounds=3).values()
    assert (first.agreed, first.speedup, second.agreed, second.speedup) == (4, 1, 2, 4)
    assert str(second) == "2.0 (1.0-4.0)"
