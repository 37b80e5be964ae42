import pytest
import torch

from torchapprox.blocks import proof
from torchapprox.ops.runtime import native
from torchapprox.ops.transformer.chain import Chain


@pytest.fixture
def native_runs(monkeypatch):
    """One entry for each call of a native block, apart from its trial."""
    if native.kernel_name() == native.REFERENCE:
        pytest.skip("there is no native kernel")
    runs, run, trial = [], Chain.add, proof._difference

    def uncounted(*arguments):
        before = len(runs)
        try:
            return trial(*arguments)
        finally:
            del runs[before:]

    monkeypatch.setattr(Chain, "add", lambda *arguments: (runs.append(1), run(*arguments))[1])
    monkeypatch.setattr(proof, "_difference", uncounted)
    with torch.no_grad():
        yield runs
