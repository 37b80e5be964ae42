from functools import partial

import pytest
import torch
import transformers
from studies import setups, stand_ins

from torchapprox.bench import models, scoring

SMALL = {"vocab_size": 50, "hidden_size": 32, "num_attention_heads": 2, "num_hidden_layers": 2}
FAMILIES = {
    "gpt2": {"initializer_range": 0.3},
    "opt": {"ffn_dim": 32, "word_embed_proj_dim": 16, "init_std": 0.3},
    "gemma2": {"intermediate_size": 32, "num_key_value_heads": 1, "final_logit_softcapping": 0.3},
}


def build(family):
    config = transformers.AutoConfig.for_model(family, **SMALL, **FAMILIES[family])
    return transformers.AutoModelForCausalLM.from_config(config).eval()


@pytest.mark.parametrize("family", FAMILIES)
def test_blocks_of_logits_give_the_float64_scores(family, monkeypatch):
    pair = {"exact": build(family), "other": build(family)}
    ids = torch.randint(2, 50, (3, 29))
    with torch.no_grad():
        exact, other = (model(ids).logits[:, :-1].double().log_softmax(2) for model in pair.values())
    monkeypatch.setattr(scoring, "LOGITS_IN_A_BLOCK", 50 * 20)
    monkeypatch.setattr(scoring, "LOGITS_IN_ONE_CALL", 50 * 20)
    sizes = []
    pair["other"].lm_head.register_forward_hook(lambda _, __, logits: sizes.append(logits.numel()))

    found = scoring.score_batch({name: partial(scoring.model_logits, m) for name, m in pair.items()}, ids)
    scoring.prefill(pair["other"], ids)

    assert max(sizes) == 50 * 20 and sum(sizes) >= 2 * 50 * ids.numel()
    assert found["exact"].kl == 0 and found["other"].tokens == 3 * 28
    assert found["other"].perplexity == pytest.approx(
        (-other.gather(2, ids[:, 1:, None]).mean()).exp().item(), rel=1e-5
    )
    assert found["other"].kl == pytest.approx((exact.exp() * (exact - other)).sum(2).mean().item(), rel=1e-4)


def test_tokens_that_both_models_rule_out_add_no_divergence():
    logits = torch.tensor([[0.0, 0.0, -torch.inf]] * 2)
    found = scoring.score_batch({"a": lambda _: [logits], "b": lambda _: [logits]}, torch.tensor([[0, 1]]))
    assert found["b"].kl == 0 and found["b"].perplexity == pytest.approx(2)


@pytest.mark.parametrize(
    "rebuild",
    [
        stand_ins.gpt2_as_opt,
        setups.with_torch_layers,
        partial(setups.on_onednn, rows=9),
        setups.with_exact_work,
    ],
)
@torch.no_grad()
def test_exact_rebuilds_of_gpt2_keep_its_logits_and_leave_it_alone(rebuild):
    gpt2, ids = build("gpt2"), torch.randint(2, 50, (2, 9))
    for weight in gpt2.parameters():  # biases start at zero, which would hide a misplaced one
        weight += 0.1 * torch.randn_like(weight)
    expected, layout = gpt2(ids).logits, str(gpt2)
    torch.testing.assert_close(rebuild(gpt2)(ids).logits, expected, rtol=1e-3, atol=1e-3)
    assert str(gpt2) == layout and torch.equal(gpt2(ids).logits, expected)


def test_a_shallow_copy_shares_weights_and_nothing_else():
    model = build("gpt2")
    copy = models.shallow_copy(model)
    assert copy.lm_head.weight.data_ptr() == model.lm_head.weight.data_ptr()
    assert copy.lm_head.weight is copy.transformer.wte.weight is not model.lm_head.weight
    assert copy.config is not model.config
