import json
import time

import pytest
import torch
from torch import nn

import torchapprox as ta


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.wide = nn.Embedding(1000, 256), nn.Linear(256, 512, bias=False)
        self.narrow = nn.ModuleList(nn.Linear(512, 32, bias=False) for _ in range(2))
        self.bare = nn.Parameter(torch.randn(32, 100))

    def forward(self, ids):
        rows = self.wide(self.table(ids))
        return (self.narrow[0](rows) + self.narrow[1](rows)) @ self.bare


WIDE, NARROW, BARE, TABLE = 256 * 512, 2 * 512 * 32, 32 * 100, 1000 * 256


def test_the_report_begins_with_the_share_of_the_weights():
    report = ta.report(ta.patch(Mixed()))
    total, coverage = WIDE + NARROW + BARE + TABLE, report.coverage
    assert coverage.weights.replaced == WIDE / total and coverage.arithmetic is coverage.time is None
    assert coverage.weights.left == {
        "table": TABLE / total,
        "2 x Linear": NARROW / total,
        "Mixed": BARE / total,
    }
    assert coverage.most_gain == pytest.approx((WIDE + NARROW + BARE) / (NARROW + BARE))
    first, weights, gain = str(report).splitlines()[:3]
    assert first.startswith("Coverage") and "31.0% replaced; largest left: table 60.5%" in weights
    assert "at most 4.6x" in gain
    assert json.loads(json.dumps(report.to_dict()))["coverage"]["weights"]["replaced"] == WIDE / total


def test_inputs_add_the_shares_of_the_arithmetic_and_of_the_time(monkeypatch):
    model, clock = ta.patch(Mixed()), [0.0]

    def taking(seconds, function):
        def slow(*arguments):
            clock[0] += seconds
            return function(*arguments)

        return slow

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(nn.functional, "linear", taking(3, nn.functional.linear))
    monkeypatch.setattr(nn.functional, "embedding", taking(1, nn.functional.embedding))
    coverage = ta.report(model, [torch.arange(7)]).coverage
    assert coverage.arithmetic.replaced == WIDE / (WIDE + NARROW + BARE)
    assert list(coverage.arithmetic.left) == ["2 x Linear", "Mixed"]
    assert (coverage.time.replaced, coverage.time.left) == (0.3, {"2 x Linear": 0.6, "table": 0.1})
    assert coverage.most_gain == pytest.approx(1 / 0.7)


def test_attention_and_convolutions_count_as_arithmetic():
    model = nn.Sequential(
        nn.TransformerEncoderLayer(256, 4, 256, batch_first=True), nn.Conv1d(50, 8, 3)
    ).eval()
    linear, attention, conv = 6 * 50 * 256**2, 2 * 50 * 50 * 256, 254 * 8 * 150
    share = ta.report(ta.patch(model), [torch.randn(2, 50, 256)]).coverage.arithmetic
    total = linear + attention + conv
    assert (share.replaced, share.left) == (
        linear / total,
        {"0.self_attn": attention / total, "1": conv / total},
    )


def test_a_tied_weight_counts_once_and_a_dense_model_has_nothing_replaced(kit):
    dense, report = ta.report(kit.model()), ta.report(kit.patched())
    assert (dense.coverage.weights.replaced, dense.coverage.most_gain) == (0, 1)
    assert report.parameters == dense.parameters == sum(each.numel() for each in kit.model().parameters())
    assert list(report.coverage.weights.left) == ["transformer.wpe", "5 x LayerNorm"]
