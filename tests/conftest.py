import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from kit import Kit
from shared_fits import sharing_fits

from torchapprox.ops.runtime import native

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real text, matrices and images that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        reason = f"the tests' data is not at {folder}"
        if os.environ.get("TORCHAPPROX_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _no_time_lost_yet(monkeypatch):
    """Or the slow calls of earlier tests would add up to a warning in a later one."""
    monkeypatch.setattr("torchapprox.blocks.guards.tally._seconds_lost", {})


@pytest.fixture(params=native.available_kernels())
def kernel(request):
    """Runs a test under each kernel that this processor has, and under the plain-torch reference."""
    with native.using_kernel(request.param):
        yield request.param


@pytest.fixture(params=native.available_kernels()[:-1])
def native_kernel(request):
    with native.using_kernel(request.param):
        yield request.param


@pytest.fixture(scope="session")
def kit():
    return Kit()


@pytest.fixture
def brief_calibration(monkeypatch):
    monkeypatch.setattr("torchapprox.patching.calibrate.calibration.RANDOM_TOKENS", 256)


@pytest.fixture
def shared_fits():
    with sharing_fits():
        yield


@pytest.fixture(autouse=True, scope="module")
def _patch_even_where_int8_is_slow(request):
    """These folders' tests are about results, which do not depend on the processor."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        if request.path.parent.name in (
            "autopatch",
            "blocks",
            "checkpoints",
            "compat",
            "integrations",
            "patching",
            "reporting",
        ):
            monkeypatch.setattr("torchapprox.ops.has_quick_int8", lambda device: True)
        yield
