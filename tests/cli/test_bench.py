import json
import math
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import transformers

import torchapprox as ta
from torchapprox.bench import compare, machine
from torchapprox.cli import bench_outputs


def scores(results):
    return {run["name"]: (run["perplexity"], run["kl"]) for run in results["runs"]}


def hand_summed_perplexity(folder, text, context, windows=None):
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    tokens = transformers.AutoTokenizer.from_pretrained(folder)(text, return_tensors="pt").input_ids
    pieces = tokens.split(context, dim=1)[:windows]
    with torch.no_grad():
        loss = sum(model(ids, labels=ids).loss.item() * (ids.numel() - 1) for ids in pieces)
    return math.exp(loss / sum(ids.numel() - 1 for ids in pieces))


def test_every_run_is_timed_on_every_thread_count_and_written(bench, tmp_path):
    threads_before = torch.get_num_threads()
    results = bench("--s", 1, 2.5, "--threads", 1, 2, "--rounds", 3, "--plot", tmp_path / "plot.png")
    names = ["exact", "default", "s=1", "s=2.5"]
    assert [(run["threads"], run["name"]) for run in results["runs"]] == [
        (n, x) for n in (1, 2) for x in names
    ]
    exact, default, small, large = results["runs"][:4]
    for run in (exact, default, small, large):
        assert 0 < run["seconds_low"] <= run["seconds"] <= run["seconds_high"]
        assert run["speedup"] == pytest.approx(exact["seconds"] / run["seconds"])
        assert f"{run['perplexity']:,.3f}" in results["printed"]
    assert exact["kl"] == 0 and default["kl"] < 1e-3 < large["kl"] < small["kl"]
    assert results["kernel"] == ta.kernel_name() and results["versions"]["torch"] == torch.__version__
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert torch.get_num_threads() == threads_before


def test_method_chooses_the_published_layers_decomposition(bench):
    svd, circulant = (scores(bench("--s", 2, "--method", name)) for name in ("svd", "circulant"))
    assert svd["default"] == circulant["default"]
    assert svd["s=2"] != circulant["s=2"]


def test_uniform_logits_give_the_vocabulary_size(bench, uniform_model):
    assert scores(bench(model=uniform_model))["exact"][0] == pytest.approx(256, rel=1e-5)


@pytest.mark.parametrize("batch", [1, 3])
def test_a_short_last_window_counts_by_its_tokens(bench, tiny_model, prose, prose_file, batch):
    results = bench("--text", prose_file, "--batch", batch)
    assert scores(results)["exact"][0] == pytest.approx(
        hand_summed_perplexity(tiny_model, prose, 64), rel=1e-5
    )
    assert results["protocol"]["predicted_tokens"] == 295
    assert "5 disjoint, of 64 tokens; the last has 44" in results["printed"]


def test_windows_takes_the_first_ones(bench, tiny_model, prose, prose_file):
    results = bench("--text", prose_file, "--context", 32, "--windows", 2)
    expected = hand_summed_perplexity(tiny_model, prose, 32, windows=2)
    assert scores(results)["exact"][0] == pytest.approx(expected, rel=1e-5)


def test_a_table_and_a_saved_file_give_the_clean_files_result(bench, prose, prose_file, tmp_path):
    saved = tmp_path / "from windows.txt"
    saved.write_text(prose, encoding="cp1252", newline="\r\n")
    table = tmp_path / "rows.jsonl"
    table.write_text("".join(json.dumps({"id": "a", "body": row}) + "\n" for row in prose.split("\n\n")))
    clean = scores(bench("--text", prose_file))
    assert scores(bench("--text", saved, "--encoding", "cp1252")) == clean
    assert scores(bench("--dataset", table, "--column", "body")) == clean


def test_dtype_is_float32_unless_another_is_asked_for(bench, tiny_llama):
    plain, auto, brain, half = (
        bench("--windows", 1, *flags, model=tiny_llama)
        for flags in ([], ["--dtype", "auto"], ["--dtype", "bfloat16"], ["--dtype", "float16"])
    )
    dtypes = [results["protocol"]["dtype"] for results in (plain, auto, brain, half)]
    assert dtypes == ["float32", "bfloat16", "bfloat16", "float16"] and "bfloat16" in auto["printed"]
    assert scores(plain) != scores(auto) == scores(brain) != scores(half)
    assert all(0 < scores(results)["default"][1] < 0.01 for results in (plain, auto, half))
    assert "Tokens a second" not in plain["printed"] and "tokens_per_second" not in plain["runs"][0]


def test_decode_gives_each_runs_tokens_a_second(bench):
    results = bench("--decode", 47, "--rounds", 2, "--windows", 1, "--threads", 1)
    exact, default = results["runs"]
    for run in (exact, default):
        assert 0 < run["tokens_per_second_low"] <= run["tokens_per_second"] <= run["tokens_per_second_high"]
        assert run["decode_speedup"] == pytest.approx(run["tokens_per_second"] / exact["tokens_per_second"])
        assert f"{run['tokens_per_second']:,.1f}" in results["printed"]
    assert exact["tokens_agreed"] == results["protocol"]["decode"] == 47


@pytest.mark.parametrize("batch", [1, 3])
def test_an_encoders_error_is_that_of_its_patched_states(
    bench, tiny_encoder, prose, prose_file, tmp_path, batch
):
    results = bench("--text", prose_file, "--batch", batch, "--plot", tmp_path / "a.svg", model=tiny_encoder)
    assert "5 disjoint, of 64 tokens; the last has 54" in results["printed"]
    tokens = transformers.AutoTokenizer.from_pretrained(tiny_encoder)(prose).input_ids[1:-1]
    windows = [torch.tensor([[256, *tokens[start : start + 62], 257]]) for start in range(0, 300, 62)]
    load = transformers.AutoModel.from_pretrained
    with torch.no_grad():
        exact, ours = (
            [model(ids)[0][0] for ids in windows]
            for model in (load(tiny_encoder), ta.patch(load(tiny_encoder)))
        )
    for key, pool in {
        "error": lambda states: states,
        "embedding_error": lambda states: states.mean(0, True),
    }.items():
        expected, found = (torch.cat([pool(states) for states in each]) for each in (exact, ours))
        error = ((found - expected).norm() / expected.norm()).item()
        assert [run[key] for run in results["runs"]] == [0, pytest.approx(error, rel=0.01)] and error > 0
    assert results["runs"][1]["kl"] is None and "Perplexity" not in results["printed"]
    assert "output error" in (tmp_path / "a.svg").read_text()


def test_an_encoders_window_must_hold_text(refusal, tiny_encoder):
    assert "needs 2 special tokens" in refusal("bench", "--model", tiny_encoder, "--context", 3)


def test_shortfalls_are_warnings_in_the_results(bench, prose_file, monkeypatch):
    monkeypatch.setattr(machine, "core_count", lambda: 1)
    warnings = " ".join(bench("--text", prose_file, "--threads", 2, "--windows", 9, "--batch", 8)["warnings"])
    assert (
        "2 threads on 1 core" in warnings and "after 5 of the 9" in warnings and "only 4, not 8" in warnings
    )


def test_models_that_do_not_fit_together_take_turns(bench, monkeypatch):
    together = scores(bench("--s", 2))
    monkeypatch.setattr(compare, "_copies_that_fit", lambda _: 1)
    assert scores(bench("--s", 2)) == together


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"a", "too short: it has 1 token,"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "binary"),
        ("first\nGrüße ".encode("cp1252") * 9, "line 2): name its encoding with --encoding, such as cp1252"),
    ],
)
def test_unfit_text_is_refused_at_once(refusal, tiny_model, tmp_path, content, cause):
    (tmp_path / "unfit.txt").write_bytes(content)
    assert cause in refusal("bench", "--model", tiny_model, "--text", tmp_path / "unfit.txt")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--context 65", "longer than the model's 64"),
        ("--context 1", "--context: must be"),
        ("--decode 0", "--decode: must be"),
        ("--decode 48", "--decode 48 after a prompt of 16 and its next token is longer than the model's 64"),
        ("--dtype int8", "invalid choice"),
        ("--batch 0", "--batch: must be"),
        ("--batch 1025", "from 1 to 1024"),
        ("--threads 257", "from 1 to 256"),
        ("--windows -1", "--windows: must be"),
        ("--s nan", "above 0"),
        ("--method circulant", "needs --s"),
        ("--s 2 --method qr", "invalid choice"),
        ("--split test", "need --dataset"),
        ("--text absent.txt", "no file absent.txt"),
        ("--text prose.txt --encoding klingon", "not a known text encoding"),
        ("--text prose.txt --column text", "--column needs"),
        ("--text prose.txt --json prose.txt", "would destroy it"),
        ("--json prose.txt", "bench did not write it"),
        ("--json a.png --plot ./a.png", "both name"),
        ("--exact .", "--exact needs a converted --model"),
        ("--dataset ./absent", "no file or folder"),
        ("--json absent/out.json", "no folder absent"),
        ("--plot out.txt", "must end in"),
        ("--model ./absent", "no such folder"),
        ("--model .", "cannot load the model"),
    ],
)
def test_bad_arguments_are_refused_at_once(refusal, tiny_model, prose_file, monkeypatch, arguments, cause):
    monkeypatch.chdir(prose_file.parent)
    assert cause in refusal("bench", "--model", tiny_model, *arguments.split())


@pytest.mark.parametrize(
    ("config", "arguments", "cause"),
    [
        (transformers.BertConfig(), ["--decode", 4], "--decode needs a causal language model"),
        (transformers.BertConfig(), ["--context", 513], "longer than the model's 512"),
        (transformers.RobertaConfig(max_position_embeddings=514), ["--context", 513], "the model's 512"),
        (transformers.EncodecConfig(), [], "not a causal language model, a text encoder,"),
        (transformers.Wav2Vec2Config(), [], "give its input with --audio"),
        (transformers.ViTConfig(), [], "give its input with --images"),
        (transformers.ViTConfig(), ["--context", 8], "--context does not apply"),
        (transformers.WhisperConfig(), [], "give its input with --audio"),
        (transformers.WhisperConfig(), ["--decode", 445], "448 positions allow 444"),
        (transformers.T5Config(), ["--max-kl", 0.1], "--max-kl does not apply"),
        (transformers.T5Config(), ["--batch", 200], "logits; the limit is"),
        (transformers.GPT2Config(), ["--images", "."], "--images does not apply"),
        (transformers.GPT2Config(), [], "tokenizer"),
        (transformers.GPT2Config(), ["--batch", 129], "the limit is 131,072"),
    ],
)
def test_an_unfit_model_is_refused_from_its_config(refusal, tmp_path, config, arguments, cause):
    config.save_pretrained(tmp_path)
    assert cause in refusal("bench", "--model", tmp_path, *arguments)


def test_a_pickle_loads_only_when_allowed(command, bench, tiny_model, tmp_path):
    folder = tmp_path / "pickled"
    model = transformers.AutoModelForCausalLM.from_pretrained(tiny_model)
    model.config.save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(tiny_model).save_pretrained(folder)
    torch.save(model.state_dict(), folder / "pytorch_model.bin")
    outcome = command("bench", "--model", folder)
    assert outcome.status == 1 and "--allow-pickle" in outcome.err
    assert scores(bench("--allow-pickle", model=folder)) == scores(bench())


def test_two_processes_give_the_result_of_one(bench, tiny_model, prose_file, tmp_path):
    options = ["--text", prose_file, "--context", 32, "--batch", 2, "--s", 2]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}".split()
    )
    arguments = ["bench", "--model", tiny_model, "--rounds", 1, "--json", tmp_path / "two.json", *options]
    line = [sys.executable, "-m", *launcher, "-m", "torchapprox", "--", *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Protocol") == done.stdout.count("| default") == 1
    shared, alone = json.loads((tmp_path / "two.json").read_text()), bench(*options)
    assert shared["protocol"] == {**alone["protocol"], "processes": 2}
    for name, expected in scores(alone).items():
        assert scores(shared)[name] == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_gpt2_is_the_default_and_survives_the_patch(command, shared_fits, tmp_path):
    outcome = command(
        "bench", "--context", 128, "--windows", 2, "--rounds", 1, "--json", tmp_path / "out.json"
    )
    assert outcome.status == 0, outcome.err
    exact, default = json.loads((tmp_path / "out.json").read_text())["runs"]
    assert 5 < exact["perplexity"] < 150
    assert default["layers_replaced"] == 49 and 0 < default["kl"] < 0.0015
    assert default["perplexity"] == pytest.approx(exact["perplexity"], rel=0.01)


def test_chat_records_are_scored_and_the_protocol_names_their_column(bench, prose, tmp_path):
    path = tmp_path / "chats.jsonl"
    path.write_text(json.dumps({"id": "c-1", "messages": [{"role": "user", "content": prose}]}))
    results = bench("--text", path)
    assert (results["protocol"]["column"], results["protocol"]["tokens"]) == ("messages", len("user: ") + 300)
    assert "column 'messages'" in results["printed"]


@pytest.mark.parametrize("name", ["plot.png", "plot.svg", "plot.pdf"])
def test_only_an_earlier_plot_is_replaced(tmp_path, name):
    from matplotlib.figure import Figure

    Figure(figsize=(1, 1)).savefig(tmp_path / name)
    bench_outputs.check_outputs(None, tmp_path / name)
    (tmp_path / name).write_bytes(b"a photograph")
    with pytest.raises(ValueError, match="did not write it"):
        bench_outputs.check_outputs(None, tmp_path / name)


def test_results_go_through_a_link_and_into_a_pipe(tmp_path):
    (tmp_path / "link.json").symlink_to("real.json")
    bench_outputs.write_output(tmp_path / "link.json", b"results")
    assert (tmp_path / "real.json").read_bytes() == b"results"
    reader, writer = os.pipe()
    with os.fdopen(reader, "rb") as pipe, os.fdopen(writer):
        bench_outputs.write_output(Path(f"/dev/fd/{writer}"), b"results")
        assert pipe.read(7) == b"results"
