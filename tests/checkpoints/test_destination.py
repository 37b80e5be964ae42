"""No conversion deletes or changes its source, or a file that it did not write."""

import os
import shutil

import pytest

import torchapprox as ta
from torchapprox.checkpoints import convert as converting
from torchapprox.checkpoints.destination import RECEIPT

pytestmark = pytest.mark.usefixtures("brief_calibration")


def convert(source, out):
    converting.convert(source, out, ta.ApproxConfig(include="*.0.*.q_proj"), overwrite=True, progress=False)


@pytest.fixture(scope="module")
def originals(kit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    source = folder / "run" / "step-9"
    kit.model("llama").save_pretrained(source)
    (source / "tokenizer").mkdir()
    for name in ("README.md", "vocab.txt", "tokenizer/merges.txt"):
        (source / name).write_text(name)
    convert(source, folder / "out")
    return folder


@pytest.fixture(autouse=True)
def here(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals, tmp_path, dirs_exist_ok=True))


def assert_refused(kit, source, out, message):
    before = kit.listing(".")
    with pytest.raises(FileExistsError, match=message):
        convert(source, out)
    assert kit.listing(".") == before


@pytest.mark.parametrize("source", ["run/step-9", "link"])
@pytest.mark.parametrize("out", ["run/step-9/", "out/../run/step-9", "link", "link/..", "run", "."])
def test_the_source_and_the_folders_above_it_stay(kit, tmp_path, source, out):
    (tmp_path / "link").symlink_to("run/step-9")
    assert_refused(kit, source, out, "holds the source")


def test_a_file_that_the_source_links_to_stays(kit, tmp_path):
    (tmp_path / "run/step-9/vocab.txt").unlink()
    (tmp_path / "run/step-9/vocab.txt").symlink_to(tmp_path / "out/vocab.txt")
    assert_refused(kit, "run/step-9", "out", r"holds the source, .*vocab\.txt")


def test_a_gguf_source_inside_the_folder_stays(kit, tmp_path):
    (tmp_path / "out/model.gguf").write_bytes(b"GGUF")
    assert_refused(kit, "out/model.gguf", "out", "holds the source")


@pytest.mark.parametrize("part", ["", "blobs", "snapshots/" + "a" * 40])
def test_a_snapshot_of_the_hub_stays(kit, tmp_path, monkeypatch, part):
    repository = tmp_path / "hub/models--some--model"
    snapshot = repository / "snapshots" / ("a" * 40)
    shutil.copytree("run/step-9", repository / "blobs")
    for folder in (snapshot, repository / "refs"):
        folder.mkdir(parents=True)
    for blob in (repository / "blobs").glob("*.*"):
        (snapshot / blob.name).symlink_to(blob)
    (repository / "refs/main").write_text(snapshot.name)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert_refused(kit, "some/model", repository / part, "holds the source")


@pytest.mark.parametrize("has_receipt", [True, False])
@pytest.mark.parametrize("name", ["notes.txt", ".git/HEAD", "tokenizer/mine.json", "README.md", "vocab.txt"])
def test_what_was_added_to_a_conversion_or_edited_in_it_stays(kit, tmp_path, name, has_receipt):
    if not has_receipt:
        os.unlink(f"out/{RECEIPT}")
    (tmp_path / "out" / name).parent.mkdir(exist_ok=True)
    with open(f"out/{name}", "a") as file:
        file.write("mine")
    assert_refused(kit, "run/step-9", "out", f"it holds {name.removesuffix('/HEAD')},")


def test_documents_and_another_model_stay(kit, tmp_path):
    (tmp_path / "documents").mkdir()
    (tmp_path / "documents/thesis.md").write_text("mine")
    assert_refused(kit, "run/step-9", "documents", r"thesis\.md")
    kit.model("llama").save_pretrained("dense")
    assert_refused(kit, "run/step-9", "dense", r"config\.json")


def test_a_file_that_arrives_during_the_conversion_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(converting, "update_loading_note", lambda _: (tmp_path / "out/late.txt").touch())
    with pytest.raises(FileExistsError, match=r"late\.txt"):
        convert("run/step-9", "out")
    assert (tmp_path / "out/late.txt").exists()


@pytest.mark.parametrize("has_receipt", [True, False])
def test_an_earlier_conversion_is_replaced_through_a_link(kit, tmp_path, has_receipt):
    (tmp_path / "link").symlink_to("out")
    expected = kit.listing("out")
    if has_receipt:
        os.unlink("run/step-9/vocab.txt")
        del expected["vocab.txt"]
    else:
        os.unlink(f"out/{RECEIPT}")
    convert("run/step-9", "link")
    assert kit.listing("out").keys() == expected.keys() and (tmp_path / "link").is_symlink()


def test_a_new_folder_inside_the_source_leaves_its_files_alone(kit):
    before = kit.listing("run")
    convert("run/step-9", "run/step-9/small")
    assert before.items() < kit.listing("run").items()
