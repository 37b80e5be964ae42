import csv
import runpy
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from studies.paper.matrices import make_pair
from studies.paper.published_tables import COLUMNS, PUBLISHED, TOLERANCES
from studies.paper.reproduction import Draws, least_passing
from studies.product_speed import crossover

from torchapprox.bench.timing import using_threads

ROOT = Path(__file__).resolve().parents[2]


SYNTHETIC_PAIRS = [
    *((name, name) for name in ("symmetric", "toeplitz", "block_toeplitz", "hankel", "general", "kappa")),
    *((name, name) for name in ("type1", "type2", "type3")),
    *((name, "toeplitz") for name in ("symmetric", "general", "type1", "kappa")),
    ("kappa", "general"),
]


def published_first_order(method, names):
    width = len(COLUMNS[method])
    return PUBLISHED[method][names][width - 1 :: width]


def assert_reproduces(names, data=None):
    """At the published s + 1, or at the last s that leaves a component out."""
    draws = Draws(names, 10, data)
    for method in PUBLISHED:
        for s, tolerance in zip(published_first_order(method, names), TOLERANCES, strict=True):
            error = draws.mean_error(method, 1, min(s + 1, draws.largest_s))
            # A published s this far past the last says that nothing short of the exact product will do.
            reachable = s <= draws.largest_s + 2
            assert (error <= tolerance) == reachable, (method, s, error)


@pytest.mark.parametrize("names", SYNTHETIC_PAIRS, ids="-".join)
def test_the_papers_tables(names):
    assert_reproduces(names)


@pytest.mark.parametrize("name", ["bus494", "bus662"])
def test_the_papers_rows_for_bus_matrices(shared_data, name):
    assert_reproduces((name, name), shared_data)


def test_our_copy_of_the_tables_is_the_papers(shared_data):
    with (shared_data / "first_order_tables.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 48
    for row in rows:
        published = int(row["published_s_5pct"]), int(row["published_s_1pct"])
        assert published_first_order(row["method"], (row["a"], row["b"])) == published


@pytest.mark.parametrize("method", ["svd", "circulant", "sfft"])
@pytest.mark.parametrize("size", [37, 50, 64])
def test_keeping_every_component_is_no_result(method, size):
    draws = Draws(("gaussian", "gaussian"), 1, None, size)
    assert draws.least_s(method, 0, 1e-4, guess=None) is None
    assert draws.mean_error(method, 0, draws.largest_s + 2) < 1e-4


def test_matrices_have_their_structure():
    toeplitz, hankel = make_pair("toeplitz", "hankel", 9, seed=0)
    assert torch.equal(toeplitz[1:, 1:], toeplitz[:-1, :-1])
    assert torch.equal(hankel[1:, :-1], hankel[:-1, 1:])
    blocks, type3 = make_pair("block_toeplitz", "type3", 35, seed=0)
    assert torch.equal(blocks[10:, 10:], blocks[:-10, :-10])
    assert torch.equal(blocks[:10, 10:20], blocks[10:20, :10])
    torch.testing.assert_close(torch.linalg.svdvals(type3), torch.arange(35, 0, -1) / 35)


@given(st.integers(1, 80), st.integers(1, 70))
def test_search_does_not_depend_on_its_guess(least, guess):
    assert least_passing(lambda s: s >= least, guess, 70) == (least if least <= 70 else None)


def test_crossover_is_where_it_stays_ahead():
    assert crossover({100: 1.2, 200: 0.9, 400: 1.1, 800: 2}) == 400
    assert crossover({100: 1.2, 200: 0.9}) is None


def run_script(monkeypatch, capsys, path, arguments):
    monkeypatch.setattr(sys, "argv", [path, *arguments.split()])
    with using_threads(torch.get_num_threads()):
        runpy.run_path(str(ROOT / path), run_name="__main__")
    return capsys.readouterr()


def test_tables_script(monkeypatch, capsys):
    arguments = "--method svd --matrix hankel bus494 --draws 1"
    out, err = run_script(monkeypatch, capsys, "scripts/reproduce_tables.py", arguments)
    cells = [cell.strip() for cell in out.splitlines()[-1].split("|")]
    assert (cells[1], cells[4], cells[5]) == ("hankel × hankel", "1 (1)", "- (-)")
    assert "Skipping bus494" in err


def test_figures_script(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    out, _ = run_script(
        monkeypatch, capsys, "scripts/reproduce_figures.py", "--sizes 60 90 --draws 1 --rounds 1"
    )
    assert "sampling, sized for 1%" in out
    assert [path.read_bytes()[1:4] for path in (tmp_path / "figures").iterdir()] == [b"PNG"] * 3


@pytest.mark.parametrize(
    ("path", "arguments", "expected"),
    [
        ("scripts/bench_matmul.py", "--size 64 --rounds 1", "first_order, circulant, k = 6"),
        ("examples/matmul_to_tolerance.py", "--size 700 --tol 0.05", "first_order (svd"),
    ],
)
def test_other_scripts(monkeypatch, capsys, path, arguments, expected):
    assert expected in run_script(monkeypatch, capsys, path, arguments).out
