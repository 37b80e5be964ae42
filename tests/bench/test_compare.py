import weakref

import pytest
import transformers

from torchapprox.bench import compare


@pytest.fixture
def model():
    config = transformers.GPT2Config(vocab_size=8, n_embd=16, n_layer=1, n_head=1)
    return transformers.GPT2LMHeadModel(config).eval()


@pytest.mark.parametrize(
    ("capacity", "sets"),
    [
        (0.1, [["default"], ["s=2"], ["s=5"]]),
        (1.5, [["default", "s=2"], ["s=5"]]),
        (2.5, [["default", "s=2", "s=5"]]),
    ],
)
def test_an_int8_copy_takes_less_room_than_a_published_one(model, monkeypatch, capacity, sets):
    monkeypatch.setattr(compare, "_copies_that_fit", lambda _: capacity)
    assert compare._sets_that_fit(model, compare.standard_configs([2, 5])) == sets


def test_one_set_of_models_is_freed_before_the_next_is_patched(model, monkeypatch):
    patched, alive = weakref.WeakSet(), []

    def patch(copy, *_, **__):
        alive.append(len(patched))
        patched.add(copy)
        return copy

    monkeypatch.setattr(compare, "_copies_that_fit", lambda _: 0.1)
    monkeypatch.setattr(compare, "patch", patch)
    workloads = {"text": [model.dummy_inputs["input_ids"] % 8]}
    compare.compare(model, compare.standard_configs([2, 5]), workloads, [1], 1, progress=False)
    assert alive == [0, 0, 0]
