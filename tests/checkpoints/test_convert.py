import pytest
import torch
from transformers import AutoModelForCausalLM

import torchapprox as ta
from torchapprox.checkpoints.convert import convert, saved_report
from torchapprox.checkpoints.destination import RECEIPT


@pytest.fixture(scope="module")
def source(kit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    kit.model().save_pretrained(folder)
    (folder / "tokenizer_config.json").write_text("{}")
    return folder


@pytest.mark.parametrize("resident_bytes", [1 << 30, 3_000_000, 1])
@pytest.mark.parametrize("kind", ["gpt2", "t5", "mixtral"])
def test_convert_gives_what_patch_gives_however_much_stays_on_disk(
    kit, kind, tmp_path, monkeypatch, resident_bytes
):
    monkeypatch.setattr("torchapprox.checkpoints.convert.RESIDENT_BYTES", resident_bytes)
    expected = kit.patched(kind)
    kit.model(kind).save_pretrained(tmp_path / "source")
    printed = convert(tmp_path / "source", tmp_path / "out", progress=False)
    assert set(printed.notes) <= set(ta.report(expected).notes)
    kit.assert_same_state(type(expected).from_pretrained(tmp_path / "out"), expected)
    assert saved_report(tmp_path / "out") == ta.report(expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "source"]


def test_an_earlier_conversion_is_replaced_only_when_asked(kit, source, tmp_path, capsys):
    convert(source, tmp_path, ta.ApproxConfig(include="lm_head"), progress=False)
    before = kit.listing(tmp_path)
    with pytest.raises(FileExistsError, match="not empty"):
        convert(source, tmp_path)
    assert kit.listing(tmp_path) == before
    convert(source, tmp_path, ta.ApproxConfig(include="*.c_fc"), [kit.tokens(8)], overwrite=True)
    assert "Fitting" in capsys.readouterr().err
    assert set(kit.listing(tmp_path)) == {
        RECEIPT,
        "README.md",
        "config.json",
        "generation_config.json",
        "model.safetensors",
        "tokenizer_config.json",
    }
    assert len(kit.replaced(AutoModelForCausalLM.from_pretrained(tmp_path))) == 2
    with pytest.raises(ValueError, match="already approximated"):
        convert(tmp_path, tmp_path / "again")


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failure_while_writing_leaves_the_old_folder_and_nothing_else(
    kit, source, tmp_path, monkeypatch, failure
):
    def fail(tensors, path, metadata):
        torch.save(0, path)
        raise failure("while writing")

    convert(source, tmp_path / "out", ta.ApproxConfig(include="lm_head"), progress=False)
    before = kit.listing(tmp_path)
    monkeypatch.setattr("transformers.modeling_utils.safe_save_file", fail)
    with pytest.raises(failure, match="while writing"):
        convert(source, tmp_path / "out", ta.ApproxConfig(include="lm_head"), overwrite=True, progress=False)
    assert kit.listing(tmp_path) == before


def test_what_cannot_be_converted_or_reported_is_named(kit, source, tmp_path):
    with pytest.raises(FileNotFoundError, match="no such folder"):
        convert(tmp_path / "absent", tmp_path / "out")
    with pytest.raises(ValueError, match=r"no layer .* can be replaced: excluded"):
        convert(source, tmp_path / "out", ta.ApproxConfig(exclude="*"))
    with pytest.raises(ValueError, match="not patched"):
        saved_report(source)
    with pytest.raises(FileNotFoundError, match=r"no config\.json"):
        saved_report(tmp_path)
    assert not kit.listing(tmp_path)
