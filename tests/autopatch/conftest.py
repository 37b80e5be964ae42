import pytest
from transformers import AutoModelForCausalLM, PreTrainedModel

from torchapprox import autopatch
from torchapprox_launcher.run import PATCH_VARIABLE


@pytest.fixture
def entries(tmp_path):
    return lambda: sorted((tmp_path / "cache").iterdir())


@pytest.fixture
def load(monkeypatch, tmp_path, capsys):
    """Loads a model as a program under `run --patch` does. Gives it, and the one line that was printed."""
    original = PreTrainedModel.from_pretrained.__func__
    wrapped = classmethod(lambda *args, **kwargs: autopatch.from_pretrained(original, *args, **kwargs))
    monkeypatch.setattr(PreTrainedModel, "from_pretrained", wrapped)
    monkeypatch.setenv(PATCH_VARIABLE, "{}")
    monkeypatch.setenv("TORCHAPPROX_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("TORCHAPPROX_CACHE_GB", raising=False)
    monkeypatch.setattr("torchapprox.patching.calibrate.calibration.RANDOM_TOKENS", 256)  # to be quick

    def load(folder, loader=AutoModelForCausalLM, **arguments):
        model = loader.from_pretrained(folder, **arguments)
        (line,) = (each for each in capsys.readouterr().err.split("\n") if "torchapprox: " in each)
        return model, line

    return load


@pytest.fixture
def source(kit, tmp_path):
    kit.model("llama").save_pretrained(tmp_path / "source")
    return tmp_path / "source"
