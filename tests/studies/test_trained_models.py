import pytest
import torch
from studies.trained_models import CASES, HEADER, Case, measure_case
from torch import nn
from transformers import BertConfig, BertForSequenceClassification

import torchapprox as ta
from torchapprox.reporting.measuring import compare


@pytest.fixture(autouse=True)
def _patch_even_where_int8_is_slow(monkeypatch):
    monkeypatch.setattr("torchapprox.ops.has_quick_int8", lambda device: True)


def test_a_row_counts_layers_and_measures_the_error_without_changing_the_model():
    model, values = nn.Sequential(nn.Linear(256, 256), nn.Linear(256, 8)), torch.randn(20, 256)
    row = dict(
        zip(HEADER, measure_case(Case("tiny", model, [values], "20 rows", "output"), 1, 1), strict=True)
    )
    exact = model(values)
    error = (ta.patch(model)(values) - exact).norm() / exact.norm()
    assert (row["Replaced"], row["Error"]) == ("1 of 2", f"output {error:.2%}")


def test_accuracy_counts_the_labels():
    sizes = {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 1, "num_attention_heads": 4}
    model = BertForSequenceClassification(BertConfig(vocab_size=50, **sizes)).eval()
    model.classifier.bias.data = torch.tensor([0.0, 100.0])
    case = Case("tiny", model, [torch.randint(50, (2, 5))] * 2, "", labels=torch.tensor([1, 1, 0, 1]))
    assert "accuracy 75.00%, exact 75.00%" in measure_case(case, 1, 1)


def test_a_sentence_transformer_is_patched_saved_and_reloaded(shared_data, tmp_path):
    case = CASES["minilm"][1](shared_data / "text" / "sst2_dev.tsv")
    sentences = ["A quiet, generous film.", "The plot makes no sense at all."]
    exact = case.model.encode(sentences, convert_to_tensor=True)
    model = ta.patch(case.model)
    ours = model.encode(sentences, convert_to_tensor=True)
    assert 0 < (ours - exact).norm() / exact.norm() < 0.03
    model.save(str(tmp_path))
    reloaded = type(model)(str(tmp_path), device="cpu")
    assert len(ta.report(reloaded).replaced) == len(ta.report(model).replaced) >= 36
    assert compare(reloaded, case.batches, model).errors[""].value == 0
