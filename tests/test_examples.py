"""Runs every program in examples/ and the README's Python code, in this process to spare the imports."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import torchapprox as ta

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(autouse=True)
def _outside_the_checkout(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def example(request, monkeypatch, capsys):
    """Runs the example that the test is named after, and gives what it printed and its variables."""
    program = ROOT / "examples" / f"{request.node.originalname.removeprefix('test_')}.py"

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", [str(program), *map(str, arguments)])
        names = runpy.run_path(str(program), run_name="__main__")
        printed = capsys.readouterr().out
        assert not re.search(r"\bnan\b", printed), printed
        return printed, names

    return run


def figures(pattern, printed):
    """Every number that stands where `pattern` has a #."""
    found = re.findall(pattern.replace("#", r"(\d+\.?\d*)"), printed)
    assert found, printed
    return [float(each) for each in found]


def test_every_example_has_a_test():
    assert [path.name for path in ROOT.glob("examples/*.py") if f"test_{path.stem}" not in globals()] == []


def test_chat(example):
    printed, names = example("--tokens", 16, "What is the capital of France?", "And of Italy?")
    first, second = (turn["content"] for turn in names["messages"][1::2])
    assert "Paris" in first and "Rome" in second  # the second answer needs the first turn
    assert first in printed and second in printed
    assert len(ta.report(names["model"]).replaced) == 30 * 7 + 1


def test_custom_layer(example):
    printed, _ = example()
    assert re.findall(r"on ([\w -]+);", printed) == ["gaussian rows", "held-out rows"]
    plain, calibrated = found = figures("model's error #%", printed)
    assert 1 < plain < 1.6 and 0 < calibrated < plain / 5
    assert figures("layer's error #%", printed) == pytest.approx(found, rel=0.25)
    assert 0.25 < figures("# of the dense bytes", printed)[0] < 0.3


def test_custom_model(example):
    printed, _ = example()
    assert figures("# layers replaced", printed) == [3 * 6 + 1]
    assert figures("arithmetic +#% replaced", printed)[0] > 90
    assert 0.3 < figures("model's output: #%", printed)[0] < 3
    assert "blocks: 3 of 3 run natively" in printed and "Identical outputs: True" in printed


def test_matmul_to_tolerance(example):
    printed, _ = example("--size", 700, "--tol", 0.02)
    errors = figures(", error #%", printed)
    assert len(errors) == 4 and max(errors) <= 2
    assert figures("estimated #%", printed) == pytest.approx(errors, rel=0.2, abs=0.01)
    assert re.search(r"^uniform +first_order \(svd", printed, re.MULTILINE) and errors[0] > 0.1
    assert 0.1 < figures("k=32.*estimated error #%", printed)[0] <= 2


def test_patch_model(example):
    printed, names = example()
    assert figures("# layers replaced", printed) == [6 * 4 + 1]
    assert figures("weights take # MB", printed)[0] < 0.3 * figures("against # MB dense", printed)[0]
    assert 0 < figures("mean KL # nats", printed)[0] < 0.002
    prompt = names["prompt"]
    expected = names["exact"].generate(**prompt, max_new_tokens=3, do_sample=False, pad_token_id=0)
    assert names["tokenizer"].decode(expected[0]) in printed
    assert names["tokens"].numel() == prompt["input_ids"].numel() + 20


def test_save_and_reload(example):
    printed, _ = example()
    assert printed.splitlines() == ["Label: POSITIVE", "Identical logits: True", "Layers replaced: 37"]


def test_semantic_search(example):
    printed, _ = example("--passages", 20, "How do I catch an exception?")
    assert figures("Indexed # passages", printed) == [20]
    assert 1 <= figures("off by #%", printed)[0] < 4
    assert figures("# of the top 5", printed)[0] >= 4
    assert "exception" in printed.partition("How do I catch an exception?")[2].lower()


def test_transcribe(example, shared_fits):
    """The file is espeak-ng's voice, at 8,000 samples a second."""
    printed, names = example(ROOT / "tests" / "speech.wav", "--language", "en")
    assert re.findall(r"\w+", printed.lower()) == [
        "please",
        "close",
        "the",
        "window",
        "before",
        "the",
        "rain",
        "begins",
    ]
    assert len(ta.report(names["recogniser"].model).replaced) >= 6 * 6 + 6 * 10


def test_readme(shared_fits):
    """The blocks run in order and share their names, as for a reader who pastes them."""
    readme = ROOT / "README.md"
    text, names = readme.read_text(encoding="utf-8"), {}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        lines_before = "\n" * text.count("\n", 0, block.start(1))  # a traceback then points into the README
        exec(compile(lines_before + block[1], str(readme), "exec"), names)
    assert names["ta"].report(names["model"]).replaced
