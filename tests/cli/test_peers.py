"""The peers' study. A test that needs a peer skips where that peer is not installed."""

import json
import sys
import time
from pathlib import Path

import pytest
import torch
import transformers
from studies.peers import (
    bodies,
    entrants,
    generation,
    gguf_quantize,
    on_llama_cpp,
    plot,
    results,
    turns,
    whole_models,
)
from studies.peers.roster import Contender, choose
from studies.peers.task import Task

import torchapprox as ta
from torchapprox.bench import media, models
from torchapprox.bench.decoding import continue_greedily
from torchapprox.bench.timing import Timing


@pytest.fixture
def peers(script, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))

    def run(model, options):
        options += " --threads 1 --rounds 1 --model"
        printed, rows = script("bench_peers.py", options, model, "--cache", tmp_path)
        return printed, [row for row in rows if row[1].isdecimal()]

    return run


def needs(*modules):
    for module in modules:
        pytest.importorskip(module, reason=f"{module} comes with the optional extra `peers`")


def checkpoint_of(folder, cache, dtype="auto"):
    return entrants.Checkpoint(models.load_model(str(folder)), [], cache, str(folder), dtype)


def test_peers_reports_one_that_is_missing(script, tiny_model, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino", None)
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    options = "--only onednn openvino-int8 exact-work linear-only default --threads 1 --rounds 1 --model"
    printed, rows = script(
        "bench_peers.py", options, tiny_model, "--cache", tmp_path, "--plot", tmp_path / "a.png"
    )
    assert "OpenVINO static int8: not installed" in printed and "of the machine's limit" in printed
    assert len(rows[2:]) == 5 and all(float(row[-2]) < 1e-3 for row in rows[2:])


def test_a_converted_peer_is_cached_until_its_inputs_change(tiny_model, tmp_path):
    model, written = models.load_model(str(tiny_model)), []

    def convert(token):
        task = Task(model, [torch.full((1, 8), token)], tmp_path)
        return task.converted("peer.bin", [], lambda path: written.append(path.write_text("weights")))

    assert convert(1) == convert(1) != convert(2) and len(written) == 2

    def failing(task):
        return task.converted("broken.bin", [], lambda _: 1 / 0)

    task = Task(model, [torch.ones(1, 8, dtype=torch.long)], tmp_path)
    built, failures = bodies.build(task, [Contender("broken", failing)], [1])
    assert not built and "division by zero" in failures["broken"] and len(list(tmp_path.iterdir())) == 2


def test_whole_models_are_timed_in_every_case_and_missing_peers_named(peers, tiny_llama, monkeypatch):
    for module in ("llama_cpp", "ctranslate2", "ctranslate2.converters"):
        monkeypatch.setitem(sys.modules, module, None)
    only = "--only stock default llama.cpp:flash ctranslate2"
    printed, rows = peers(tiny_llama, f"--prefill 8 40 --decode 3 --prompts 20 {only}")
    assert printed.count("not installed") == 4 and "as it loads (bfloat16)" in printed
    cases = ["8 tokens", "40 tokens", "after 20 tokens"]
    assert [(row[0], row[3]) for row in rows] == [
        (case, name) for case in cases for name in ("stock float32", "torchapprox")
    ]
    assert float(rows[0][-1]) == 0 < float(rows[1][-1]) < 0.01


def test_fewer_bits_and_saved_folders_compete(peers, tiny_llama, tmp_path):
    ta.patch(models.load_model(str(tiny_llama), dtype="auto"), ta.ApproxConfig(bits=4)).save_pretrained(
        tmp_path / "own"
    )
    _, (five, four, own) = peers(tiny_llama, f"--prefill 8 --only bits --saved {tmp_path}/own")
    assert [row[3] for row in (five, four, own)] == [
        "torchapprox 5-bit",
        "torchapprox 4-bit",
        "torchapprox own",
    ]
    assert float(five[-1]) < float(four[-1]) == float(own[-1])


def test_whole_models_are_written_and_drawn_with_their_sizes(peers, tiny_llama, tmp_path):
    files = f"--json {tmp_path}/out.json --plot {tmp_path}/out.svg"
    _, rows = peers(tiny_llama, f"--prefill 8 --decode 3 --only stock default {files}")
    stock, ours, _, decoding = records = json.loads((tmp_path / "out.json").read_text())["results"]
    assert [each["work"] for each in records] == ["prefill"] * 2 + ["decoding"] * 2
    assert ours["tokens_per_second"] * ours["seconds"] == pytest.approx(8)
    assert decoding["tokens_per_second"] * decoding["seconds"] == pytest.approx(3)
    assert f"{ours['kl']:.5f}" == rows[1][-1] and f"{stock['bytes'] / 1e6:.0f}" == rows[0][-3]
    model = models.load_model(str(tiny_llama), dtype="auto")
    assert stock["bytes"] == 4 * model.num_parameters()
    ta.patch(model).save_pretrained(tmp_path / "saved")
    assert ours["bytes"] == pytest.approx(sum(each.stat().st_size for each in tmp_path.glob("saved/*")), 1e-3)
    assert "Decoding, after 16 tokens, 1 thread" in (tmp_path / "out.svg").read_text()


def test_the_picture_has_each_runtime_once_at_its_quickest(tmp_path, monkeypatch):
    found = {"a, slow": (4, 0.1), "a, quick": (2, 0.2), "torchapprox": (1, 0.01), "stock": (8, 0)}
    case, drawn = {"work": "prefill", "case": "8 tokens", "threads": 1}, []
    records = [
        case | {"contender": label, "seconds": seconds, "tokens_per_second": 8 / seconds, "kl": kl}
        for label, (seconds, kl) in found.items()
    ]
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, *_, **__: drawn.append(figure))
    plot.plot_whole_models(records, "model", tmp_path / "out.png")
    (axis,) = drawn[0].axes
    assert {text.get_text(): text.xy for text in axis.texts} == {"a": (0.2, 4), "torchapprox": (0.01, 8)}
    assert axis.get_xscale() == "log"


def test_the_scored_text_is_never_calibrated_on(peers, tiny_llama, prose_file, capsys):
    options = f"--prefill 8 --dataset {prose_file} --only stock llama.cpp-q4_0:flash"
    with pytest.raises(SystemExit, match="2"):
        peers(tiny_llama, f"{options} --calibration {prose_file} --calibration-windows 1")
    assert "--calibration holds the scored text" in capsys.readouterr().err
    needs("llama_cpp", "gguf")
    printed, rows = peers(tiny_llama, options)
    assert "too short to calibrate on" in printed and [row[3] for row in rows] == ["stock float32"]


def test_only_calibrated_conversions_depend_on_the_calibration(tiny_llama, tmp_path):
    needs("llama_cpp", "gguf")
    model = models.load_model(str(tiny_llama))
    for token in (1, 2, 1):
        source = Task(model, [torch.full((1, 8), token)], tmp_path)
        for file_type in ("Q8_0", "Q4_0", "Q4_K_M"):
            gguf_quantize.gguf_path(source, file_type)
    made = sorted(path.stem for path in tmp_path.glob("*/*"))
    assert made == ["f16", "importance", "importance", "q4_0", "q4_0", "q4_k_m", "q4_k_m", "q8_0"]


@pytest.mark.parametrize("file_type", ["Q4_0", "Q4_K_M"])
def test_the_importance_matrix_protects_the_busy_channels(tiny_llama, tmp_path, file_type):
    needs("llama_cpp", "gguf")
    import gguf

    torch.manual_seed(0)
    model, batches = models.load_model(str(tiny_llama)), torch.randint(256, (2, 1, 40))
    block, name = model.model.layers[0], "blk.0.attn_v.weight"
    block.input_layernorm.weight.data[::32] *= 30
    importance = gguf_quantize.importance_matrix(model, list(batches))
    inputs = block.input_layernorm(model.model.embed_tokens(batches.flatten()))
    torch.testing.assert_close(importance[name], inputs.square().mean(0))
    assert len(importance) == 7

    def output_error(path):
        (tensor,) = (each for each in gguf.GGUFReader(path).tensors if each.name == name)
        weight = torch.from_numpy(gguf.dequantize(tensor.data, tensor.tensor_type))
        return (inputs @ (weight - block.self_attn.v_proj.weight).T).norm()

    source, plain = Task(model, list(batches), tmp_path), tmp_path / "plain.gguf"
    gguf_quantize.quantize(gguf_quantize.gguf_path(source, "F16"), plain, file_type, {})
    assert output_error(gguf_quantize.gguf_path(source, file_type)) < 0.7 * output_error(plain)


def test_a_peer_that_runs_another_model_is_not_timed(peers, tiny_llama, monkeypatch):
    def wrong(checkpoint):
        model = models.load_model(checkpoint.name)
        model.model.norm.weight.data *= -2
        return entrants.TorchDecoder(model)

    monkeypatch.setitem(whole_models.DECODERS, "wrong", Contender("wrong", wrong))
    printed, rows = peers(tiny_llama, "--prefill 8 --only stock wrong")
    assert "- wrong: not timed: a KL of" in printed and [row[3] for row in rows] == ["stock float32"]
    _, (_, row) = peers(tiny_llama, "--prefill 8 --only stock wrong --time-broken")
    assert row[3] == "wrong" and float(row[-1]) > 1


def test_an_encoder_decoder_generates(peers, tiny_t5):
    _, (stock, ours) = peers(tiny_t5, "--context 20 --decode 5 --only stock default")
    assert stock[0] == ours[0] == "20 tokens in, 5 out"
    assert float(stock[-1]) == 0 < float(ours[-1]) < 0.01


@pytest.mark.parametrize("name", ["google/flan-t5-small", "openai/whisper-base"])
def test_ctranslate2_runs_the_same_encoder_decoder(name, tmp_path):
    needs("ctranslate2")
    if "whisper" in name:
        inputs = media.sound_features(name, [Path(__file__).parents[1] / "speech.wav"])[0][None]
    else:
        inputs = models.load_tokenizer(name)("What is the capital of Italy?", return_tensors="pt").input_ids
    checkpoint = checkpoint_of(name, tmp_path)
    peer = generation.GENERATORS["ctranslate2:onednn"].build(checkpoint)
    score = generation.score(checkpoint.model, peer, [inputs], 2)
    assert score.tokens == 2 and 0 < score.kl < 0.3


def test_an_encoder_runs_whole(peers, tiny_encoder, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    printed, rows = peers(tiny_encoder, "--encode 1x11 2x64 --only default onnxruntime:unsigned")
    assert "ONNX Runtime int8, unsigned: not installed" in printed
    assert [row[0] for row in rows] == ["1 x 11 tokens", "2 x 64 tokens"]
    assert all(0 < float(row[-2].rstrip("%")) < 2 for row in rows)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        ("tiny_llama", "--prefill 65", "--prefill 65 is longer than the model's 64"),
        ("tiny_llama", "--decode 8 --prompts 56", "longer than the model's 64"),
        ("tiny_llama", "--prefill 8 --prompts 8", "--prompts does not apply"),
        ("tiny_llama", "--prefill 8 --only openvino", "--only openvino is not in this contest"),
        ("tiny_llama", "--dtype bfloat16", "--dtype does not apply to a body"),
        ("tiny_llama", "--json out.json", "--json does not apply to a body"),
        ("tiny_t5", "--prefill 8", "--prefill does not apply to a text encoder-decoder"),
        ("tiny_t5", "--audio a.wav", "--audio does not apply"),
        ("tiny_encoder", "--decode 4", "--decode does not apply to a text encoder"),
        ("tiny_encoder", "--encode 1x65", "longer than the model's 64"),
        ("tiny_encoder", "--encode 8", "joined by x"),
    ],
)
def test_a_flag_that_does_not_fit_is_refused(peers, request, capsys, model, options, cause):
    with pytest.raises(SystemExit, match="2"):
        peers(request.getfixturevalue(model), options)
    assert cause in capsys.readouterr().err


def test_a_peers_name_chooses_all_its_settings():
    roster = {key: Contender(key, print) for key in ("a", "b:x", "b:y", "c:x", "c:y")}
    assert [each.label for each in choose(roster, ["c:y", "b"])] == ["b:x", "b:y", "c:y"]
    assert len(choose(roster, None)) == 5


def test_speed_is_against_the_quickest_peer_and_never_against_torchapprox():
    timings = {"slow": Timing((6.0,)), "quick": Timing((3.0,)), "torchapprox": Timing((2.0,))}
    result = results.Result("prefill", "case", 8, 1, timings, dict.fromkeys(timings))
    lines = results.results_table([result], dict.fromkeys(timings, 0)).splitlines()[2:]
    assert [line.split("|")[-3].strip() for line in lines] == ["0.50x", "1.00x", "1.50x"]


def test_a_turn_waits_for_spinning_threads(monkeypatch):
    busy, clock = [1.0, 0.9, 0.0, 1.0], [0.0]
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.append(clock[-1] + seconds * busy.pop(0)))
    monkeypatch.setattr(time, "process_time", lambda: clock[-1])
    turns.settle()
    assert busy == [1.0]
    busy *= 1000
    with pytest.warns(UserWarning, match="keep spinning"):
        turns.settle()


def test_only_a_short_call_is_repeated():
    assert turns.typical_seconds(iter([0.2, 0.01, 0.02, 0.01, 0.02, 9.0]).__next__) == 0.02
    assert turns.typical_seconds(iter([3.0]).__next__) == 3.0


@torch.inference_mode()
def test_decoding_turns_share_one_pass_of_the_prompt(tiny_llama):
    model, prompt, lengths = models.load_model(str(tiny_llama)), torch.randint(256, (1, 30)), []
    expected, _ = continue_greedily(model, prompt, 3)
    model.model.embed_tokens.register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[0].numel()))
    turn = entrants.TorchDecoder(model).decode(prompt, 3)
    assert turn()[0] == turn()[0] == expected
    assert lengths == [29] + [1] * 8


@pytest.mark.parametrize(
    ("key", "modules"),
    [
        ("llama.cpp:flash", ["llama_cpp", "gguf"]),
        ("llama.cpp:plain", ["llama_cpp", "gguf"]),
        ("ctranslate2:onednn", ["ctranslate2"]),
    ],
)
@torch.inference_mode()
def test_a_peer_runs_the_same_model(tiny_llama, tmp_path, key, modules):
    needs(*modules)
    checkpoint, prompt = checkpoint_of(tiny_llama, tmp_path), torch.randint(256, (1, 40))
    peer = whole_models.DECODERS[key].build(checkpoint)
    assert 0 < whole_models.score(entrants.stock_decoder(checkpoint), {key: peer}, [prompt])[key].kl < 0.01
    turn = peer.decode(prompt, 5)
    tokens, _ = turn()
    assert len(tokens) == 6 and turn()[0] == tokens
    (logits,) = peer.logits(torch.cat([prompt, torch.tensor([tokens[:-1]])], 1))
    assert logits[-6:].argmax(1).tolist() == tokens  # so the timed steps run the model that was scored


LLAMA3 = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("gpt2", {}),
        ("qwen2", {"num_key_value_heads": 1, "tie_word_embeddings": True}),
        ("qwen3", {"num_key_value_heads": 1, "head_dim": 64}),
        ("mistral", {"num_key_value_heads": 1, "sliding_window": None}),
        ("llama", {"rope_parameters": {**LLAMA3, "rope_theta": 1e4, "original_max_position_embeddings": 16}}),
    ],
)
def test_each_family_survives_its_conversion_for_llama_cpp(tmp_path, kind, settings):
    needs("llama_cpp", "gguf")
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_attention_heads": 2, "num_hidden_layers": 1}
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=96, initializer_range=0.2, **sizes, **settings
    )
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    peer = on_llama_cpp.LlamaCpp(
        entrants.Checkpoint(model, [], tmp_path, kind, "auto"), on_llama_cpp.Settings()
    )
    scores = whole_models.score(entrants.TorchDecoder(model), {kind: peer}, [torch.randint(96, (1, 48))])
    assert 0 < scores[kind].kl < 0.005


def test_onnx_runtime_fuses_and_quantizes_an_encoder(peers, tiny_encoder, tmp_path):
    needs("onnx", "onnxruntime")
    import onnx

    printed, rows = peers(tiny_encoder, "--encode 1x11 3x40 --only onnxruntime:per-channel")
    assert len(rows) == 2 and all(0 < float(row[-2].rstrip("%")) < 3 for row in rows), printed
    (path,) = tmp_path.glob("*/encoder-per_channel*.onnx")
    operators = {node.op_type for node in onnx.load(path).graph.node}
    assert "QAttention" in operators and not {"MatMul", "Softmax"} & operators
