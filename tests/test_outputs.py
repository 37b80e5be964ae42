"""Whatever stops a write, the old result or the new one is whole, and nothing else stays for good."""

import itertools
import os
import shutil
import signal
import sys
import traceback
from pathlib import Path

import pytest
import torch

import torchapprox as ta
from torchapprox import outputs
from torchapprox.autopatch.cache import Cache
from torchapprox.autopatch.recording import Record
from torchapprox.checkpoints import convert as converting
from torchapprox.checkpoints.model_card import update_loading_note
from torchapprox.cli import main
from torchapprox.cli.bench_outputs import write_output

pytestmark = pytest.mark.usefixtures("brief_calibration")
resource = pytest.importorskip("resource")
CHANGES = {"os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.chmod"}


def in_child(job):
    """The exit status of a fork that runs `job`, or minus the signal that ended it."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    try:
        torch.set_num_threads(1)
        os._exit(job() or 0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(99)


def stopped_at(step, number, job):
    """Whether `job` got as far as its `step`th change to a file, and died of the signal just before it."""
    steps = itertools.count()

    def watch(event, arguments):
        is_change = event in CHANGES or (event == "open" and arguments[2] & os.O_CREAT)
        is_change = is_change and not (event == "os.mkdir" and os.path.isdir(arguments[0]))
        if is_change and next(steps) == step:
            os.kill(os.getpid(), number)

    def watched():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        sys.addaudithook(watch)
        job()

    status = in_child(watched)
    assert status in (0, -number)
    return status != 0


def states_after_stops(kit, folder, job, number=signal.SIGKILL):
    """Stops `job` at each step in turn, each time on the folder as it was. Yields what is visible there."""
    original = shutil.copytree(folder, folder.with_name("original"))
    for step in itertools.count():
        was_stopped = stopped_at(step, number, job)
        yield {name: each for name, each in kit.listing(folder).items() if "-unfinished-" not in name}
        if not was_stopped:
            assert step > 4
            return
        shutil.rmtree(folder)
        shutil.copytree(original, folder)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/mine.txt").write_text("mine")
    return tmp_path / "folder"


@pytest.fixture(scope="module")
def source(kit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    kit.model("llama").save_pretrained(folder)
    return folder


def test_convert_killed_at_each_step(kit, source, folder, monkeypatch):
    def convert(overwrite=True):
        converting.convert(source, folder / "out", overwrite=overwrite, progress=False)

    # Only the writing is under test, so the model is loaded and fitted once.
    model = ta.patch(kit.model("llama"), ta.ApproxConfig(include="*.q_proj"))
    monkeypatch.setattr("torchapprox.checkpoints.sources.Source.load", lambda *_: (model, set()))
    monkeypatch.setattr(converting, "patch", lambda *_, **__: model)
    convert()
    old, seen = kit.listing(folder), []
    model.lm_head.weight.data += 1
    for state in states_after_stops(kit, folder, convert):
        with pytest.raises(FileExistsError, match="not empty"):
            convert(overwrite=False)
        assert kit.listing(folder) == state
        seen += [] if state in seen else [state]
    assert seen == [old, state]
    assert torch.equal(type(model).from_pretrained(folder / "out").lm_head.weight, model.lm_head.weight)


def write_folder(target, text):
    with outputs.replacing(target) as staged:
        staged.mkdir()
        (staged / "a").write_text(text)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_folder_that_takes_two_renames_is_put_back(kit, folder, monkeypatch, number):
    monkeypatch.setattr(outputs, "_exchange", lambda *_: False)
    write_folder(folder / "out", "old")
    old = kit.listing(folder)
    new = old | {"out/a": b"new"}
    for _ in states_after_stops(kit, folder, lambda: write_folder(folder / "out", "new"), number):
        if number == signal.SIGKILL:
            outputs.clear_leftovers(folder)
        assert kit.listing(folder) in (old, new)
    assert kit.listing(folder) == new


def store(folder, letter):
    Cache(folder, 1500).write(letter * 32, Record({"codes": torch.zeros(250)}, {}, []))


def test_the_cache_killed_at_each_step_keeps_its_entry_until_it_has_the_next(kit, folder):
    store(folder, "a")
    for _ in states_after_stops(kit, folder, lambda: store(folder, "b")):
        entries = [Cache(folder, 0).read(path.stem) for path in folder.glob("*.safetensors")]
        assert entries and all(entries)
        store(folder, "c")
        assert kit.listing(folder).keys() == {"mine.txt", "c" * 32 + ".safetensors"}


@pytest.mark.parametrize(
    "job", [update_loading_note, lambda folder: write_output(folder / "README.md", b"new")]
)
def test_a_card_or_a_result_killed_at_each_step(kit, folder, job):
    (folder / "config.json").write_text('{"quantization_config": {"quant_method": "torchapprox"}}')
    (folder / "README.md").write_text("old")
    old, states = kit.listing(folder), list(states_after_stops(kit, folder, lambda: job(folder)))
    assert states[-1] != old and all(state in (old, states[-1]) for state in states)


def test_work_in_progress_and_lookalikes_are_not_leftovers(kit, folder):
    (folder / ".torchapprox-unfinished-notes").mkdir()
    (folder / ".torchapprox-unfinished-notes.lock").touch()
    with outputs.replacing(folder / "out") as staged:
        staged.write_text("new")
        before = kit.listing(folder)
        assert in_child(lambda: outputs.clear_leftovers(folder)) == 0
        outputs.clear_leftovers(folder)
        assert in_child(lambda: signal.raise_signal(signal.SIGTERM)) == -signal.SIGTERM
        assert kit.listing(folder) == before
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize(("out", "most_bytes"), [("out", 100_000), ("new/out", 150)])
def test_a_full_disk_is_one_line_and_leaves_the_folder_as_it_was(kit, source, folder, out, most_bytes):
    words = ["--include", "*.q_proj", "--overwrite"]
    assert main(["convert", str(source), str(folder / "out"), *words]) == 0
    before, (reader, writer) = kit.listing(folder), os.pipe()

    def convert():
        sys.stderr = os.fdopen(writer, "w", buffering=1)
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
        return main(["convert", str(source), str(folder / out), *words])

    assert in_child(convert) == 1
    os.close(writer)
    with os.fdopen(reader) as printed:
        error = printed.read()
    assert error.endswith(f"cannot write in {Path(folder, out).parent}: File too large\n")
    assert "Traceback" not in error and kit.listing(folder) == before
