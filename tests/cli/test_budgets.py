import json

import pytest

from torchapprox.patching.budget import inputs


@pytest.fixture(autouse=True)
def _few_rows(monkeypatch):
    monkeypatch.setattr(inputs, "ROWS", 768)
    monkeypatch.setattr("torchapprox.cli.bench_inputs.ROWS", 768)


def test_bench_runs_and_draws_each_budget(bench, tiny_llama, tmp_path):
    default = bench(model=tiny_llama)["runs"][1]
    limits = [default["kl"] * 100, default["kl"] / 3]
    _, _, loose, tight = bench("--max-kl", *limits, "--plot", tmp_path / "plot.svg", model=tiny_llama)["runs"]
    assert tight["name"] == f"max_kl={limits[1]:g}" and 0 < tight["kl"] < 1.2 * limits[1]
    assert tight["layers_replaced"] < loose["layers_replaced"] == default["layers_replaced"]
    assert "KL, nats" in (tmp_path / "plot.svg").read_text()


def test_bench_gives_an_encoders_budget_text_to_calibrate_on(bench, tiny_encoder, refusal):
    limit = bench(model=tiny_encoder)["runs"][1]["error"] * 0.7
    assert 0 < bench("--max-error", limit, model=tiny_encoder)["runs"][2]["error"] < 1.2 * limit
    assert "use --max-error" in refusal("bench", "--model", tiny_encoder, "--max-kl", 0.01)
    assert "not allowed with" in refusal("bench", "--max-kl", 0.01, "--max-error", 0.01)


def test_convert_shows_progress_and_saves_what_it_measured(command, refusal, tiny_llama, tmp_path):
    outcome = command("convert", tiny_llama, tmp_path / "out", "--max-kl", 0.01)
    assert outcome.status == 0 and all(step in outcome.err for step in ("Sampling", "Measuring", "Checking"))
    assert 0 < json.loads(command("report", tmp_path / "out", "--format", "json").out)["kl"] < 0.01
    assert "not both" in refusal("convert", tiny_llama, tmp_path / "other", "--max-kl", 0.01, "--tol", 0.01)


def test_the_scripts_print_their_tables(script, tiny_model):
    _, rows = script("bench_remedies.py", "--windows 2 --models", tiny_model)
    assert len(rows) == 7 and all(0 < float(row[1]) < 1e-4 for row in rows[2:])
    assert rows[4][1] != rows[5][1]  # feedback is the one remedy that applies at this size
    _, rows = script("bench_budgets.py", "--windows 2 --rounds 1 --max-kl 0.01 --models", tiny_model)
    assert [row[0] for row in rows[2:]] == ["default", "max_kl=0.01"] and 0 < float(rows[3][3]) < 0.01
