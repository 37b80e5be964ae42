"""A saved folder's README says how to load it, and keeps all that its author wrote."""

import pytest
from huggingface_hub import ModelCard

import torchapprox as ta
from torchapprox.checkpoints.convert import convert
from torchapprox.checkpoints.model_card import update_loading_note

CARD = "---\nlicense: mit\n---\n# Grüße\n\nA rule follows.\n\n---\n\nThe end."
PATCHED = '{"quantization_config": {"quant_method": "torchapprox"}}'


def test_save_pretrained_writes_the_note_and_a_dense_save_takes_it_away(kit, tmp_path):
    model = kit.patched("llama")
    model.save_pretrained(save_directory=tmp_path)
    assert "torchapprox run lm_eval" in (tmp_path / "README.md").read_text()
    ta.unpatch(model).save_pretrained(tmp_path)
    assert not (tmp_path / "README.md").exists()


def test_convert_keeps_the_card_and_its_metadata(kit, tmp_path):
    kit.model("llama").save_pretrained(tmp_path / "source")
    (tmp_path / "source" / "README.md").write_text(CARD, encoding="utf-8")
    convert(tmp_path / "source", tmp_path / "out", ta.ApproxConfig(include="*.q_proj"), progress=False)
    card = ModelCard.load(tmp_path / "out" / "README.md")
    assert card.data.license == "mit"
    assert "torchapprox run" in card.text and card.text.endswith(CARD[CARD.index("#") :])
    assert (tmp_path / "source" / "README.md").read_text(encoding="utf-8") == CARD


@pytest.mark.parametrize("text", [CARD, CARD.replace("\n", "\r\n"), "No metadata\n", "---\nNever closed"])
@pytest.mark.parametrize(
    ("mark", "encoding"), [("", "utf-8"), ("\ufeff", "utf-8"), ("", "cp1252"), ("\ufeff", "utf-16-le")]
)
def test_the_note_is_added_once_and_leaves_the_same_bytes_behind(tmp_path, text, mark, encoding):
    card, original = tmp_path / "README.md", (mark + text).encode(encoding)
    card.write_bytes(original)
    (tmp_path / "config.json").write_text(PATCHED)
    update_loading_note(tmp_path)
    update_loading_note(tmp_path)
    noted = card.read_bytes().decode(encoding)
    assert noted.count("import torchapprox") == 1
    assert noted.startswith(mark + (text.partition("#")[0] if "license" in text else "<!--"))
    (tmp_path / "config.json").write_text("{}")
    update_loading_note(tmp_path)
    assert card.read_bytes() == original


def test_a_card_that_is_a_link_leaves_its_target_alone(tmp_path):
    (tmp_path / "shared.md").write_text("Shared")
    (tmp_path / "README.md").symlink_to("shared.md")
    (tmp_path / "config.json").write_text(PATCHED)
    update_loading_note(tmp_path)
    assert (tmp_path / "shared.md").read_text() == "Shared"
    assert (tmp_path / "README.md").read_text().endswith("-->\n\nShared")


def test_a_card_that_cannot_be_written_does_not_fail_the_save(kit, tmp_path):
    (tmp_path / "README.md").mkdir()
    with pytest.warns(UserWarning, match="cannot say how to load it"):
        kit.patched("llama").save_pretrained(tmp_path)
    assert (tmp_path / "model.safetensors").is_file()
