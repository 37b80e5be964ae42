"""Imports point down the table in docs/architecture.md, never up."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "torchapprox"
ROOMS = "cli bench checkpoints reporting patching blocks nn products decompositions ops".split()  # noqa: SIM905


@pytest.mark.parametrize("room", ROOMS[1:])
def test_a_package_imports_none_above_it(room):
    above = "|".join(ROOMS[: ROOMS.index(room)])
    upward = re.compile(rf"^\s*(from|import) torchapprox(\.| import .*\b)({above})\b", re.MULTILINE)
    files = list((PACKAGE / room).rglob("*.py"))
    assert files
    assert not [file.name for file in files if upward.search(file.read_text(encoding="utf-8"))]
