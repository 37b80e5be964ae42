"""A budget, and a layer's error, are measured on rows unlike those that were fitted, and on every column."""

import copy

import pytest
import torch
from studies import hard_budgets
from torch import nn

import torchapprox as ta
from torchapprox.patching.budget import inputs
from torchapprox.patching.budget.metrics import Deviation, Divergence
from torchapprox.patching.budget.repeats import divide

REPEATS = {
    "copies": lambda rows: rows,
    "noisy": lambda rows: rows + 0.2 * torch.randn_like(rows),
    "rescaled": lambda rows: rows * torch.randn(len(rows), 1),
}


def divided(batch):
    return divide(inputs.given_pieces([batch], 0))


@pytest.mark.parametrize("repeat", REPEATS.values(), ids=REPEATS)
@pytest.mark.parametrize("distinct", [2, 16])
def test_repeated_rows_report_the_error_of_fresh_ones(kit, repeat, distinct):
    exact = nn.Sequential(nn.Linear(256, 256), nn.GELU(), nn.Linear(256, 256))
    rows, fresh = repeat(torch.randn(distinct, 256).repeat(30, 1)), torch.randn(256, 256)
    model = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(max_error=0.05), rows)
    report = ta.report(model)
    assert report.output_error == pytest.approx(kit.error(model(fresh), exact(fresh)), rel=0.25)
    assert f"near copies of {distinct}." in str(report)
    alone = ta.ApproxLinear.from_linear(exact[0], calibration=rows)
    for layer in (model[0], alone):
        true = kit.error(layer(fresh) - layer.bias, fresh @ exact[0].weight.T)
        assert layer.error == pytest.approx(true, rel=0.25)
    with pytest.raises(ta.ToleranceNotMet):
        ta.ApproxLinear.from_linear(exact[0], ta.ApproxConfig(tol=0.005), rows)


@pytest.mark.parametrize("kind", ["llama", "bert"])
def test_one_prompt_forty_times_reports_the_error_of_fresh_text(kit, monkeypatch, kind):
    monkeypatch.setattr(inputs, "ROWS", 1280)
    monkeypatch.setattr(inputs, "_SAMPLED_LENGTH", 32)
    ids = kit.tokens(1, 32, seed=5).repeat(40, 1)
    ids[:, -1] = torch.arange(3, 43)
    model = ta.patch(kit.model(kind), ta.ApproxConfig(max_error=0.5), {"input_ids": ids})
    fresh = kit.error(kit.output(model), kit.output(kit.model(kind)))
    assert ta.report(model).output_error == pytest.approx(fresh, rel=0.2)


def test_no_group_is_on_both_sides():
    rows = torch.randn(30, 600).repeat(20, 1)[torch.randperm(600)]
    texts = torch.randint(1000, (30, 40)).repeat(4, 1)
    texts = torch.stack([text.roll(index) for index, text in enumerate(texts)])
    for batch in (rows, texts):
        data = divided(batch)
        sides = [
            {tuple(each.sort().values.tolist()) for p in data.pieces if p.role == role for each in p.batch}
            for role in (inputs.FIT, inputs.TRIAL, inputs.CHECK)
        ]
        assert data.groups == len(set.union(*sides)) == sum(map(len, sides)) == 30 and all(sides)


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.randn(600, 256) + 3,
        lambda: torch.randn(600, 256) + 1e4 * torch.eye(256)[0],
        lambda: torch.randn(600, 4) @ torch.randn(4, 256),
        lambda: torch.randn(600, 2),
        lambda: torch.randint(4, (40, 100)),
        lambda: torch.randint(1000, (40, 100)) * (torch.arange(100) < 10),
    ],
    ids=["a large mean", "one huge feature", "low rank", "narrow", "four letters", "mostly padding"],
)
def test_examples_that_only_resemble_each_other_are_not_copies(make):
    data = divided(make())
    assert data.groups > 0.85 * data.examples and not data.checks_too_little


def test_copies_that_cannot_be_varied_are_refused():
    model = nn.Sequential(nn.Embedding(50, 256), nn.Linear(256, 256))
    with pytest.raises(ValueError, match="unlike each other"):
        ta.patch(model, ta.ApproxConfig(max_error=0.01), torch.arange(50).repeat(20, 1))


@pytest.mark.parametrize("column", [0, 7777, 19_999])
def test_every_column_of_a_wide_output_counts(column):
    exact, change = torch.randn(8, 20_000), 0.01 * torch.randn(8, 20_000)
    change[:, column] *= 1000
    remembered = Deviation().remember(exact, torch.Generator().manual_seed(0))
    assert Deviation().summed(exact + change, *remembered) == pytest.approx(
        float(change.norm() ** 2), rel=0.01
    )


def test_an_unlikely_token_that_becomes_likely_counts():
    exact = torch.randn(8, 20_000)
    exact[:, :10], exact[:, 7777] = 12, -20
    ours = exact.index_fill(1, torch.tensor(7777), 14)
    whole = nn.functional.kl_div(ours.log_softmax(-1), exact.softmax(-1), reduction="sum")
    remembered = Divergence().remember(exact, torch.Generator().manual_seed(0))
    assert 0.7 * whole < Divergence().summed(ours, *remembered) < 1.01 * whole


@pytest.mark.parametrize("seed", [1, 4, 6])
def test_a_hard_case_reports_over_half_of_its_fresh_error(seed):
    outcome = hard_budgets.trial(seed)
    assert outcome.reported > outcome.fresh / 2 > 0, outcome.name
