"""Runs every program in examples/ and the README's Python code, in this process to spare the imports."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
ARGUMENTS = {
    "chat.py": ["--tokens", "16", "What is the capital of France?", "And of Italy?"],
    "matmul_to_tolerance.py": ["--size", "700"],
    "semantic_search.py": ["--passages", "20", "How do I catch an exception?"],
}
EXPECTED = {
    "chat.py": r"(?s)Paris.*Rome",  # the second answer needs the first turn
    "semantic_search.py": r"(?s)off by [1-3]\.\d%.*[45] of the top 5",
}


@pytest.fixture(autouse=True)
def _outside_the_checkout(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("program", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example(program, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(program), *ARGUMENTS.get(program.name, [])])
    runpy.run_path(str(program), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(EXPECTED.get(program.name, r"\S"), printed), printed
    assert not re.search(r"\bnan\b|: False$", printed, re.MULTILINE), printed


def test_readme():
    """The blocks run in order and share their names, as for a reader who pastes them."""
    readme = ROOT / "README.md"
    text, names = readme.read_text(encoding="utf-8"), {}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        lines_before = "\n" * text.count("\n", 0, block.start(1))  # a traceback then points into the README
        exec(compile(lines_before + block[1], str(readme), "exec"), names)
    assert names["ta"].report(names["model"]).replaced
