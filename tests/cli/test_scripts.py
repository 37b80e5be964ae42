"""Each benchmark script, end to end at a small size."""

import json
import shutil

import pytest
import torch
from studies import speech, stand_ins

from torchapprox.bench import machine


@pytest.fixture
def small_shapes(monkeypatch):
    for name, shape in stand_ins.SHAPES.items():
        narrow = {"hidden_size": 256, "vocab_size": 256, "ffn_dim": 512, "num_attention_heads": 4}
        monkeypatch.setitem(
            stand_ins.SHAPES, name, {key: narrow.get(key, value) for key, value in shape.items()}
        )


def percent(cell):
    return float(cell.rstrip("%"))


def test_layer(script):
    options = "--shapes 256x512 --rows 64 --published-rows 256 --s 6 --growth-rows 64 128 --rounds 1"
    _, rows = script("bench_layer.py", options)
    one_thread, _, published, *growth = (row for row in rows if row[0] == "256→512")
    assert 0 < percent(one_thread[-1]) < 1.5
    assert percent(published[-1]) < 5 < percent(published[-2])
    assert [row[1] for row in growth] == ["64", "128"]
    calls = [row for row in rows if row[0] == "64→64"]
    assert [row[1] for row in calls] == ["inference_mode", "no_grad"]
    assert all(0 < percent(row[-1]) < 2 for row in calls)


def test_paper_on_a_checkpoint(script, tiny_model, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "core_count", lambda: 1)
    files = ["--models", tiny_model, "--json", tmp_path / "out.json", "--plot", tmp_path / "out.svg"]
    script("bench_paper.py", "--batch 2 --s 2 --threads 1 2 --rounds 1", *files)
    record = json.loads((tmp_path / "out.json").read_text())
    assert len({runs[0]["perplexity"] for runs in record["results"].values()}) == 3
    assert "2 threads on 1 core" in record["warnings"][0]
    assert "perplexity" in (tmp_path / "out.svg").read_text()


@pytest.mark.parametrize(("options", "passes"), [("", 3), ("--warmup 0", 2), ("--warmup 0 --no-score", 1)])
def test_paper_runs_no_pass_that_it_can_be_spared(script, tiny_model, options, passes):
    seen = []

    def count(module, inputs, output):
        if type(module).__name__ == "GPT2Model" and len(output[0]) == 3:
            seen.append(module)

    options += " --batch 3 --inputs text --s 2 --no-default --threads 1 --rounds 1 --models"
    with torch.nn.modules.module.register_module_forward_hook(count):
        _, rows = script("bench_paper.py", options, tiny_model)
    assert [row[0] for row in rows[2:]] == ["exact", "s=2"]
    assert [seen.count(model) for model in set(seen)] == [passes, passes]


def test_paper_on_random_weights_gives_latency_only(script, small_shapes, tmp_path):
    options = "--random-weights --blocks 1 --context 32 --batch 2 --s 2 --threads 1 --rounds 1 --plot"
    printed, rows = script("bench_paper.py", options, tmp_path / "out.png")
    assert printed.count("latency only") == 3 and "Perplexity" not in printed
    assert [row[0] for row in rows].count("s=2") == 3


def test_shapes(script, small_shapes):
    _, rows = script("bench_shapes.py", "--context 300 --rounds 1")
    assert [percent(row[-1]) for row in rows if "float32" in row[0]] == [0] * 6
    assert [0 < percent(row[-1]) < 3 for row in rows if row[0] == "default patch"] == [True, True]


def test_decode(script, tiny_model):
    _, rows = script("bench_decode.py", "--tokens 4 --threads 1 --rounds 1 --model", tiny_model)
    assert [(row[0], row[-1]) for row in rows[2:]] == [("stock", "4 of 4"), ("default patch", "4 of 4")]


def test_batching(script, tiny_model):
    options = (
        "--requests 3 --shortest 2 --longest 20 --tokens 4 --threads 1 --rounds 1 --peers float32 --model"
    )
    _, rows = script("bench_batching.py", options, tiny_model)
    assert [row[0].split(",")[0] for row in rows[2:]] == ["patched", "patched", "float32"]
    assert [row[-2] for row in rows[2:]] == ["3 of 3"] * 3


def test_accuracy(script, tiny_model, prose_file):
    _, rows = script("bench_accuracy.py", "--windows 2 --s 2 --model", tiny_model, "--texts", prose_file)
    main, *others, as_opt, sentence = rows[2:]
    assert len(others) == 3 and sentence[2] == "s=2"
    assert float(as_opt[3]) == pytest.approx(float(main[3]), rel=1e-4)
    assert all(float(row[-1]) < 1e-3 for row in (main, *others, as_opt))


def test_gemma(script):
    printed, rows = script("bench_gemma.py", "--blocks 1 --vocabulary 256 --prefill 8 --decode 2 --rounds 1")
    assert printed.count(": 8 layers replaced") == 2
    assert [row[0] for row in rows[2:]] == ["Prefill of 8 tokens", "Decoding 2 tokens"]
    for _, _, qwen, gemma, ratio in rows[2:]:
        qwen_ms, gemma_ms = (float(cell.split()[0].replace(",", "")) for cell in (qwen, gemma))
        assert float(ratio.rstrip("x")) == pytest.approx(gemma_ms / qwen_ms, rel=0.03, abs=0.01)


@pytest.mark.parametrize(
    ("heard", "errors"),
    [
        ("The cat, sat down!", 0),
        ("the bat sat down", 1),
        ("cat sat down now", 2),
        ("", 4),
        ("the cat's at down", 2),
    ],
)
def test_word_errors(heard, errors):
    assert speech.word_errors(speech.words(heard), speech.words("The cat sat down.")) == errors


@pytest.mark.skipif(not shutil.which("espeak-ng"), reason="needs espeak-ng")
def test_speech(script, shared_fits):
    _, rows = script("bench_speech.py", "--sentences 1")
    assert rows[2:] == [["dense", "9", "0", "0.00%", "0"], ["patched", "9", "0", "0.00%", "0"]]
