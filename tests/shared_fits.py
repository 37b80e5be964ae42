"""Lets tests that give one trained model the same patch share its calibration and its fitted tensors.

Both depend only on their arguments, so each is remembered under a checksum of those.
The rest of the patch runs every time.
"""

import copy
import zlib
from contextlib import contextmanager

import pytest
import torch

from torchapprox.nn import RowStatistics, linear
from torchapprox.patching import apply

_results = {}


def _checksum(tensors):
    return tuple(zlib.crc32(each.detach().flatten().view(torch.uint8).numpy()) for each in tensors)


def _remembered(key, compute):
    if key not in _results:
        _results[key] = compute()
    return copy.deepcopy(_results[key])


@contextmanager
def sharing_fits():
    calibrate, build = apply.calibrate, linear.build

    def shared_calibrate(model, candidates, batches, seed, *rest):
        assert batches is None
        layers = tuple((each.name, repr(each.settings)) for each in candidates)
        key = type(model), _checksum(model.parameters()), layers, seed
        return _remembered(key, lambda: calibrate(model, candidates, batches, seed, *rest))

    def shared_build(sources, *rest):
        weights = _checksum(each for source in sources for each in source.parameters())
        settings = tuple(
            _checksum([each.sketch, each.energy]) if isinstance(each, RowStatistics) else repr(each)
            for each in rest
        )
        return _remembered((weights, settings), lambda: build(sources, *rest))

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(apply, "calibrate", shared_calibrate)
        monkeypatch.setattr(linear, "build", shared_build)
        yield
