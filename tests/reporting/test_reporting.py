import json

import pytest
import torch
from torch import nn

import torchapprox as ta


def test_the_table_and_the_data_agree_with_the_layers(kit):
    model = ta.patch(kit.model(), ta.ApproxConfig(exclude="lm_head"))
    result = ta.report(model)
    data = json.loads(json.dumps(result.to_dict()))
    first, layer = data["layers"][0], model.transformer.h[0].attn.c_attn
    assert first["name"] == "transformer.h.0.attn.c_attn"
    assert (first["in_features"], first["out_features"], first["dense_bytes"]) == (256, 768, 4 * 256 * 768)
    assert (first["rank"], first["bytes"], first["error"]) == (layer.rank, layer.weight_bytes, layer.error)
    assert (data["totals"]["replaced"], data["totals"]["left"]) == (8, 1)
    assert data["totals"]["dense_bytes"] == 4 * 256 * (2 * (768 + 256 + 320 + 320) + 320)
    lines = str(result).partition("\n\n")[2].splitlines()  # after the coverage
    assert all(text in lines[1] for text in (first["name"], "256x768", f"{layer.error:.2%}", "held-out rows"))
    assert all(text in lines[9] for text in ("lm_head", "exact", "excluded"))
    assert "8 layers replaced, 1 left exact" in str(result)


def test_an_unpatched_model_is_reported_as_such(kit):
    assert set(kit.notes(kit.model()).values()) == {"not patched"}
    assert "0 layers replaced" in str(ta.report(nn.ReLU()))


def test_kl_and_output_error_match_a_direct_computation_without_padding(kit):
    model, exact, tokens = kit.patched(), kit.model(), kit.tokens()
    batch = {"input_ids": tokens, "attention_mask": (torch.arange(24) < torch.tensor([[24], [10]])).long()}
    result = ta.report(model, [batch], exact)
    with torch.no_grad():
        ours, theirs = (
            each(**batch).logits[batch["attention_mask"] == 1].double() for each in (model, exact)
        )
    kl = nn.functional.kl_div(
        ours.log_softmax(-1), theirs.log_softmax(-1), log_target=True, reduction="batchmean"
    )
    assert result.kl == pytest.approx(kl.item(), rel=1e-6)
    assert result.output_error == pytest.approx(kit.error(ours, theirs), rel=1e-6)
    assert all(layer.seconds > 0 and layer.exact_seconds > 0 for layer in result.layers)
    assert "mean KL" in str(result)
    assert not any(part._forward_hooks or part._forward_pre_hooks for part in (model.lm_head, exact.lm_head))


def test_errors_come_from_rows_that_were_not_fitted(kit):
    """With so few rows, the fitted ones have an error well below that of fresh ones."""

    def rows(count):
        return torch.randn(count, 256) * torch.logspace(0, -1, 256) @ mixing

    mixing, exact = torch.randn(256, 256), nn.Sequential(nn.Linear(256, 256, bias=False))
    model, fitted, fresh = nn.Sequential(exact[0]), rows(100), rows(500)
    ta.patch(model, ta.ApproxConfig(k=32, residue="drop"), calibration=[fitted])
    (layer,) = ta.report(model, fresh, exact).layers
    assert layer.input_error == pytest.approx(kit.error(model(fresh), exact(fresh)), rel=1e-4)
    assert layer.error == pytest.approx(layer.input_error, rel=0.05)
    assert kit.error(model(fitted), exact(fitted)) < 0.9 * layer.error


def test_a_wrong_exact_model_is_refused(kit):
    model = kit.patched()
    with pytest.raises(ValueError, match="patched too"):
        ta.report(model, kit.tokens(), exact=model)
    with pytest.raises(ValueError, match="another model"):
        ta.report(model, kit.tokens(), exact=kit.model("opt"))
    with pytest.raises(ValueError, match="needs inputs"):
        ta.report(model, exact=kit.model())
