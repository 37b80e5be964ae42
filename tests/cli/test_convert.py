import json

import pytest
import torch
import transformers
from safetensors.torch import load_file

import torchapprox as ta

pytestmark = pytest.mark.usefixtures("brief_calibration")


@pytest.fixture
def convert(command, tiny_model, tmp_path):
    def run(name, *arguments):
        outcome = command("convert", tiny_model, tmp_path / name, *arguments)
        assert outcome.status == 0, outcome.err
        return load_file(tmp_path / name / "model.safetensors")

    return run


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[key], second[key]) for key in first)


def test_a_converted_folder_loads_and_reports(convert, command, refusal, tmp_path):
    convert("out", "--exclude", "*.c_fc")
    mlp = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out").transformer.h[0].mlp
    assert isinstance(mlp.c_proj, ta.ApproxLinear) and not isinstance(mlp.c_fc, ta.ApproxLinear)
    assert "mlp.c_proj" in command("report", tmp_path / "out").out
    layers = json.loads(command("report", tmp_path / "out", "--format", "json").out)["layers"]
    assert "transformer.h.0.mlp.c_proj" in [layer["name"] for layer in layers]
    assert "already approximated" in refusal("bench", "--model", tmp_path / "out", "--bits", 4)


def test_a_folder_is_overwritten_only_when_asked(convert, command, tiny_model, tmp_path):
    first = convert("out")
    outcome = command("convert", tiny_model, tmp_path / "out", "--exclude", "*.c_fc")
    assert outcome.status == 1 and "overwrite" in outcome.err
    assert same(first, load_file(tmp_path / "out" / "model.safetensors"))
    assert not same(first, convert("out", "--exclude", "*.c_fc", "--overwrite"))


def test_calibration_text_is_used_however_it_was_saved(convert, prose, prose_file, tmp_path):
    saved = tmp_path / "from notepad.txt"
    saved.write_text(prose, encoding="utf-16", newline="\r\n")
    clean = convert("clean", "--calibration", prose_file)
    assert same(clean, convert("saved", "--calibration", saved))
    assert not same(clean, convert("random tokens"))


def test_unfit_calibration_is_refused_before_anything_is_written(refusal, tiny_model, prose, tmp_path):
    saved = tmp_path / "ansi.txt"
    saved.write_text(prose, encoding="cp1252")
    assert "--encoding" in refusal("convert", tiny_model, tmp_path / "out", "--calibration", saved)
    assert "needs --calibration" in refusal("convert", tiny_model, tmp_path / "out", "--windows", 2)
    assert list(tmp_path.iterdir()) == [saved]


def test_report_refuses_a_folder_that_was_not_converted(refusal, tiny_model, tmp_path):
    assert str(tiny_model) in refusal("report", tiny_model)
    assert "absent" in refusal("report", tmp_path / "absent")


def test_bits_and_embeddings_reach_convert_and_bench(convert, bench, refusal, tiny_model, tmp_path):
    convert("out", "--bits", 5, "--no-embeddings")
    settings = json.loads((tmp_path / "out" / "config.json").read_text())["quantization_config"]
    assert (settings["bits"], settings["embeddings"]) == (5, False)
    runs = {run["name"]: run["kl"] for run in bench("--bits", 4, 5, 8, "--embeddings")["runs"]}
    assert [*runs][1:] == ["default", "bits=4", "bits=5", "embeddings"]
    assert runs["bits=4"] > runs["bits=5"] > runs["default"]
    assert "choose from 4, 5, 8" in refusal("convert", tiny_model, tmp_path / "other", "--bits", 3)


def test_cache_bits_reach_convert_and_bench(convert, bench, refusal, tiny_model, tmp_path):
    convert("out", "--cache-bits", 8)
    model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert model.config.quantization_config.cache_bits == 8
    runs = {run["name"]: run["kl"] for run in bench("--cache-bits", 8, "--s", 1)["runs"]}
    assert [*runs] == ["exact", "cache_bits=8", "s=1, cache_bits=8"]
    assert bench()["runs"][1]["kl"] != runs["cache_bits=8"] < 1e-3
    assert "choose from 8" in refusal("convert", tiny_model, tmp_path / "other", "--cache-bits", 4)
    assert "already approximated" in refusal("bench", "--model", tmp_path / "out", "--cache-bits", 8)
