import json
import re
import string
import sys

import pytest
import transformers
from PIL import Image
from studies.jobs import contest, convolutions, documents
from studies.jobs.command import main
from studies.jobs.timestamps import agreement
from tokenizers import Tokenizer, decoders, models

LETTERS = ["<end>", *string.printable]


@pytest.fixture(autouse=True)
def _quick_turns(monkeypatch):
    monkeypatch.setattr(contest, "typical_seconds", lambda timed: timed())
    monkeypatch.setattr(contest, "settle", lambda: None)


def saved(model, folder, **options):
    tokenizer = Tokenizer(models.BPE({letter: index for index, letter in enumerate(LETTERS)}, []))
    tokenizer.decoder = decoders.Fuse()
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer,
        eos_token="<end>",
        pad_token="<end>",
        model_max_length=48,
        **options,
    ).save_pretrained(folder)
    model.save_pretrained(folder)
    return str(folder)


def test_jobs_run_on_tiny_models_and_a_failure_or_a_missing_peer_stops_no_other(
    kit, tmp_path, capsys, monkeypatch
):
    chat = kit.model("llama", vocab_size=len(LETTERS), eos_token_id=0)
    config = kit.model("bert", vocab_size=len(LETTERS), num_labels=1).config
    encoder = saved(transformers.BertForSequenceClassification(config), tmp_path / "encoder")
    flags = "--rounds 1 --tokens 3 --context 16 --candidates 3 --passages 3 --mixture 256 2 1 1 --no-server"
    flags += " --encoder 256 1 --crops 2"
    shape = {"embedding_size": 64, "hidden_sizes": [128], "depths": [1], "layer_type": "basic"}
    transformers.ResNetForImageClassification(transformers.ResNetConfig(**shape)).save_pretrained(
        tmp_path / "resnet"
    )
    Image.effect_noise((40, 50), 30).save(tmp_path / "resnet" / "noise.png")
    paths = {
        "--chat-model": saved(chat, tmp_path / "chat", chat_template="{{ messages[0].content }}"),
        "--reranker": encoder,
        "--embedder": encoder,
        "--speech-model": tmp_path / "absent",
        "--waveform-model": tmp_path / "absent",
        "--image-model": tmp_path / "resnet",
        "--images": tmp_path / "resnet",
        "--cache": tmp_path / "cache",
        "--json": tmp_path / "jobs.json",
    }
    monkeypatch.setitem(sys.modules, "llama_cpp", None)  # as if it were not installed
    with pytest.raises(
        SystemExit, match=r"^timestamps failed: [^\n]* no such folder\nwav2vec2 failed: [^\n]*$"
    ):
        main([*flags.split(), "--peers=llama.cpp", *(f"{flag}={path}" for flag, path in paths.items())])

    assert "lora: llama.cpp is skipped" in capsys.readouterr().out
    rows = {(row["job"], row["way"]): row for row in json.loads(paths["--json"].read_text())["results"]}
    assert {job for job, _ in rows} == {
        "stop_strings",
        "lora",
        "rerank",
        "embed",
        "query",
        "experts",
        "encoder",
        "padded",
        "resnet",
    }
    assert 0 < rows["padded", "patched"]["errors"]["relative_error"] < 0.02
    assert rows["padded", "patched"]["calls"]["native_share"] == 1
    assert rows["resnet", "patched"]["errors"]["top_class"] == 1
    plain, piped = rows["stop_strings", "generate, plain"], rows["stop_strings", "pipeline, stop_strings"]
    assert piped["errors"] == {"same_text": True}
    assert piped["time_over_baseline"] == piped["seconds"] / plain["seconds"]
    # Three ways share this model. Each has its own three tokens, in the warm-up and in the round.
    counts = [piped["calls"][way] for way in ("native_pass", "block_by_block", "on_modules")]
    assert sum(counts) == 2 * 3 * chat.config.num_hidden_layers
    assert all(0 < kl < 1e-3 for kl in rows["lora", "generate, adapter"]["errors"].values())
    assert 0 < rows["embed", "in arrival order"]["errors"]["relative_error"] < 0.02


def test_a_word_is_on_time_only_if_it_is_heard_and_both_its_times_are_close():
    exact = [(" One", 0.0, 0.5), (" two", 0.5, 1.0), (" three", 1.0, 1.5), (" four.", 1.5, None)]
    heard = [(" Oh", 0.0, 0.0), (" one,", 0.04, 0.54), (" two", 0.5, 1.06), (" tree", 1.0, 1.5), exact[3]]
    assert agreement(heard, exact) == {"words_on_time": 0.5, "words_alike": 0.75, "words": 5}


def test_long_documents_are_measured_on_a_tiny_model(kit, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(documents, "settle", lambda: None)
    chat = kit.model("llama", vocab_size=len(LETTERS), eos_token_id=0, max_position_embeddings=512)
    folder = saved(chat, tmp_path / "chat", chat_template="{{ messages[0].content }}")
    main(
        [
            "long",
            "--model",
            folder,
            "--cache",
            str(tmp_path),
            *["--length", "256", "--steps", "1", "--rounds", "1", "--threads", "1"],
        ]
    )
    printed = capsys.readouterr().out
    assert printed.count("Every way gave the same tokens.") == 2 and "num_beams=4" in printed
    assert re.search(r"8-bit cache +\| 0\.000\d+", printed) and re.search(r"float32 +\| 0 of 10", printed)


def test_single_convolutions_are_measured(capsys, monkeypatch):
    monkeypatch.setattr(convolutions, "SHAPES", [(8, 8, 3, 4), (128, 128, 1, 4)])
    main(["convolutions", "--rounds", "1"])
    assert re.findall(r"\| [01]\.\d+% +\| (\w+)", capsys.readouterr().out) == ["no", "yes"]
