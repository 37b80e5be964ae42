"""Patch, run, save, reload and compare many architectures, in float32 and float16."""

import pytest
from sweep.round_trip import ROUND_TRIP, WRONG, check

ARCHITECTURES = """
    gpt2 gpt_neo gpt_neox gptj gpt_bigcode opt bloom falcon mpt codegen biogpt xglm openai-gpt ctrl rwkv mamba
    llama mistral qwen2 qwen3 gemma phi phi3 olmo olmo2 granite cohere stablelm starcoder2 persimmon nemotron
    glm helium smollm3 arcee apertus bitnet bamba mixtral qwen3_moe granitemoe olmoe phimoe aria_text
    bert roberta albert distilbert electra deberta-v2 mpnet nomic_bert gte big_bird roformer
    vit deit dinov2 clip_text_model t5
""".split()  # noqa: SIM905


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_an_architecture_round_trips(architecture):
    verdict, detail = check(architecture)
    assert verdict == ROUND_TRIP, detail
    assert detail.count("layers, error") == 2, detail


def test_the_sweep_notices_a_reload_that_differs(monkeypatch):
    monkeypatch.setattr(
        "torchapprox.checkpoints.quantizer.finish", lambda model, _: model.transformer.ln_f.bias.data.add_(1)
    )
    verdict, detail = check("gpt2")
    assert verdict == WRONG and "reloaded" in detail
