import pytest

from torchapprox.bench import timing
from torchapprox.bench.tables import markdown


def test_contenders_take_turns_and_the_warm_up_is_left_out(monkeypatch):
    clock, order = [0.0], []
    costs = {"a": iter([100, 3, 1, 2]), "b": iter([100, 10, 30, 11])}

    def call(name):
        order.append(name)
        clock[0] += next(costs[name])

    monkeypatch.setattr(timing.time, "perf_counter", lambda: clock[0])
    found = timing.interleaved({"a": lambda: call("a"), "b": lambda: call("b")}, rounds=3)
    assert "".join(order) == "abbaabba"
    assert [(each.low, each.median, each.high) for each in found.values()] == [(1, 2, 3), (10, 11, 30)]


def test_no_rounds_is_an_error():
    with pytest.raises(ValueError, match="rounds"):
        timing.interleaved({"a": list}, rounds=0)


def test_a_table_is_padded_markdown():
    table = markdown(["a", "long"], [["x|y", None]])
    assert table.splitlines() == ["| a    | long |", "| ---- | ---- |", r"| x\|y | -    |"]


@pytest.mark.parametrize(("budget", "rounds"), [(1, 2), (11.9, 3), (12, 4), (100, 5)])
def test_a_budget_ends_the_rounds_early_but_leaves_two(budget, rounds):
    timings = timing.take_turns({"a": lambda: 1.0, "b": lambda: 2.0}, 5, budget=budget)
    assert timings == {"a": timing.Timing((1.0,) * rounds), "b": timing.Timing((2.0,) * rounds)}
