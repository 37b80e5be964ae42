import pytest
import torch

from torchapprox.blocks import native_model, trial
from torchapprox.ops.runtime import native
from torchapprox.ops.transformer.chain import Chain


@pytest.fixture
def native_runs(monkeypatch):
    """One entry for each block that runs natively, apart from trials."""
    if native.kernel_name() == native.REFERENCE:
        pytest.skip("there is no native kernel")
    runs, run = [], Chain.feed_forward

    def uncounted(function):
        def wrapper(*arguments):
            before = len(runs)
            try:
                return function(*arguments)
            finally:
                del runs[before:]

        return wrapper

    monkeypatch.setattr(Chain, "feed_forward", lambda *arguments: (runs.append(1), run(*arguments))[1])
    for module in (trial, native_model):
        monkeypatch.setattr(module, "require_trial", uncounted(module.require_trial))
    with torch.no_grad():
        yield runs


@pytest.fixture
def chains(monkeypatch):
    """One entry for each stretch of blocks that runs natively on one stream."""
    made, start = [], Chain.__init__
    monkeypatch.setattr(
        Chain, "__init__", lambda *args, **kwargs: (made.append(1), start(*args, **kwargs))[1]
    )
    return made
