"""What `torchapprox run --patch` does to `from_pretrained`, tried in this process."""

import json
import os
import signal
import threading
import time
import warnings

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from studies.peers.gguf_file import write_gguf
from transformers import LlamaForCausalLM

import torchapprox as ta
from torchapprox.autopatch import cache, fingerprint, loading, recording
from torchapprox_launcher.run import PATCH_VARIABLE

CACHED = "from the cache"


def distinct_bytes(model):
    return sum({each.data_ptr(): each.nbytes for each in model.state_dict().values()}.values())


@pytest.mark.parametrize(
    ("kind", "changes", "dtype", "bits"),
    [
        ("llama", {"vocab_size": 8192, "tie_word_embeddings": True}, torch.bfloat16, 8),
        ("llama", {"vocab_size": 4096, "tie_word_embeddings": True}, torch.float32, 4),
        ("mixtral", {}, torch.float32, 8),
        ("t5", {}, torch.float32, 8),
    ],
)
def test_both_starts_give_what_patch_gives(kit, load, tmp_path, monkeypatch, kind, changes, dtype, bits):
    monkeypatch.setenv(PATCH_VARIABLE, json.dumps({"bits": bits}))
    dense = kit.model(kind, **changes)
    dense.save_pretrained(tmp_path / "source")
    with monkeypatch.context() as plain:
        plain.delenv(PATCH_VARIABLE)
        expected = ta.patch(
            type(dense).from_pretrained(tmp_path / "source", dtype=dtype), ta.ApproxConfig(bits=bits)
        )
    for is_second in (False, True):
        random_state = torch.get_rng_state()
        model, line = load(tmp_path / "source", type(dense), dtype=dtype)
        assert f"patched {type(dense).__name__} from {tmp_path}" in line and (CACHED in line) == is_second
        assert torch.equal(torch.get_rng_state(), random_state)
        kit.assert_same_state(model, expected)
        assert torch.equal(kit.output(model, kind), kit.output(expected, kind))
        assert ta.report(model).layers == ta.report(expected).layers
        assert distinct_bytes(model) <= distinct_bytes(expected) * 1.1
        assert [type(each) for each in model.modules()] == [type(each) for each in expected.modules()]
        monkeypatch.setattr(loading, "patch", None)  # the second start must not fit
    model.save_pretrained(tmp_path / "saved")
    model, line = load(tmp_path / "saved", type(dense))
    assert line.endswith("is already patched") and kit.replaced(model) == kit.replaced(expected)


def edit_one_weight_in_place(source):
    path = source / "model.safetensors"
    before, tensors = path.stat(), {name: each.clone() for name, each in load_file(path).items()}
    tensors["model.layers.0.mlp.up_proj.weight"][-1, -1] += 1
    save_file(tensors, path, {"format": "pt"})
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


class Subclass(LlamaForCausalLM):
    def __init__(self, config, gain=1):
        super().__init__(config)
        self.gain = gain


def test_no_change_gets_a_stale_entry(load, source, monkeypatch, entries):
    monkeypatch.setenv(PATCH_VARIABLE, json.dumps({"include": "*.up_proj"}))

    def misses(*args, **kwargs):
        line = load(source, *args, **kwargs)[1]
        assert "patched" in line
        return CACHED not in line

    assert misses() and not misses() and not misses(local_files_only=True)
    assert misses(dtype=torch.bfloat16) and misses(rms_norm_eps=0.1) and misses(hidden_act="gelu")
    assert misses(transformers.AutoModel) and misses(Subclass) and misses(Subclass, gain=2)
    edit_one_weight_in_place(source)
    assert misses()
    for target, value in [
        ("torchapprox.autopatch.fingerprint.FORMAT_VERSION", 1),
        ("torchapprox.autopatch.fingerprint._own_code", lambda: ["another release"]),
        ("torchapprox.ops.kernel_name", lambda: "another kernel"),
        ("torch.__version__", torch.torch_version.TorchVersion("2.99.0")),
    ]:
        with monkeypatch.context() as changed:
            changed.setattr(target, value)
            assert misses(), target
    monkeypatch.setenv(PATCH_VARIABLE, json.dumps({"include": "*.up_proj", "bits": 5}))
    assert misses()
    source = source.rename(source.with_name("moved"))
    assert not misses() and len(entries()) == 13


def test_one_entry_serves_with_and_without_cache_bits(kit, load, source, entries, monkeypatch):
    outputs = []
    for bits in (8, None, 8):
        monkeypatch.setenv(PATCH_VARIABLE, json.dumps({"cache_bits": bits}))
        model, line = load(source)
        assert (CACHED in line) == bool(outputs) and model.config.quantization_config.cache_bits == bits
        outputs.append(kit.output(model))
    assert torch.equal(outputs[0], outputs[2]) and not torch.equal(outputs[0], outputs[1])
    assert len(entries()) == 1


def test_a_change_to_the_packages_code_changes_the_key(monkeypatch, tmp_path):
    monkeypatch.setattr(fingerprint, "_PACKAGE", tmp_path)
    found = []
    for version in "12":
        (tmp_path / "__init__.py").write_text(f"__version__ = '{version}'")
        found.append(fingerprint._own_code.__wrapped__())
    assert found[0] != found[1]


def test_a_damaged_entry_is_made_again(kit, load, source, entries):
    expected = kit.output(load(source)[0])
    (entry,) = entries()
    whole = entry.read_bytes()
    flipped = whole[:-9999] + bytes([whole[-9999] ^ 1]) + whole[-9998:]
    for damaged in (b"", whole[:-1], flipped, whole.replace(b"random tokens", b"random tokenz")):
        assert damaged != whole
        entry.write_bytes(damaged)
        model, line = load(source)
        assert CACHED not in line and torch.equal(kit.output(model), expected)
    assert CACHED in load(source)[1]


def test_an_entry_that_fails_half_way_leaves_no_trace_in_the_model(kit, load, source, monkeypatch):
    expected = kit.output(load(source)[0])

    def spoil(record, model, config):
        model.lm_head.weight.data.zero_()
        raise MemoryError

    monkeypatch.setattr(recording, "replay", spoil)
    assert torch.equal(kit.output(load(source)[0]), expected)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("TORCHAPPROX_CACHE", "source/config.json/cache", "Not a directory"),
        ("TORCHAPPROX_CACHE_GB", "0", "TORCHAPPROX_CACHE_GB is 0"),
        ("TORCHAPPROX_CACHE_GB", "lots", "TORCHAPPROX_CACHE_GB is lots"),
        ("TORCHAPPROX_CACHE_GB", "1e-6", "over TORCHAPPROX_CACHE_GB"),
    ],
)
def test_without_a_cache_the_model_is_still_patched(kit, load, source, monkeypatch, name, value, reason):
    monkeypatch.chdir(source.parent)
    monkeypatch.setenv(name, value)
    model, line = load(source)
    assert kit.replaced(model) and "not cached" in line and reason in line


def test_a_write_that_fails_leaves_no_file(kit, load, source, monkeypatch, entries):
    def fill_the_disk(tensors, path, metadata):
        path.write_bytes(b"a start")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cache, "save_file", fill_the_disk)
    model, line = load(source)
    assert kit.replaced(model) and "No space left" in line and entries() == []


def test_ctrl_c_stops_the_fitting_and_reaches_the_program(load, source, monkeypatch, tmp_path):
    finished = []

    def slow_patch(*_, **__):
        os.kill(os.getpid(), signal.SIGINT)
        for _ in range(3000):
            time.sleep(0.01)
        finished.append(True)

    monkeypatch.setattr(loading, "patch", slow_patch)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            load(source)
    finally:
        signal.signal(signal.SIGINT, before)
    assert not finished and not (tmp_path / "cache").exists()
    assert "torchapprox" not in [thread.name for thread in threading.enumerate()]


class Broken(LlamaForCausalLM):
    def forward(self, *args, **kwargs):
        raise RuntimeError("its own\ncode fails")


def test_a_model_that_cannot_be_patched_is_left_with_the_reason(kit, load, source, tmp_path, monkeypatch):
    kit.model("llama", hidden_size=64).save_pretrained(tmp_path / "narrow")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert "as it is: patch replaced no layer: too small" in load(tmp_path / "narrow")[1]
    assert "is on the meta device" in load(source, device_map="meta", use_kernels=False)[1]
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(loading, "running_device", lambda module: torch.device("cuda"))
        model, line = load(source)
    assert line.endswith("it is on cuda, not on the CPU") and not kit.replaced(model)
    model, line = load(source, Broken)
    assert line.endswith("as it is: its own code fails")
    kit.assert_same_state(model, kit.model("llama"))


def test_a_new_head_stays_dense_and_random_and_the_rest_is_cached(kit, load, source):
    loader, heads = transformers.AutoModelForSequenceClassification, []
    for is_second in (False, True):
        (model, info), line = load(source, loader, num_labels=256, output_loading_info=True)
        assert info["missing_keys"] == {"score.weight"} and (CACHED in line) == is_second
        assert kit.replaced(model) and type(model.score) is torch.nn.Linear
        heads.append(model.score.weight)
    assert not torch.equal(*heads)


def test_a_resized_table_and_its_tied_head_stay_dense(kit, load, tmp_path, monkeypatch):
    monkeypatch.setenv(PATCH_VARIABLE, json.dumps({"embeddings": True}))
    kit.model("llama", tie_word_embeddings=True).save_pretrained(tmp_path / "tied")
    model, _ = load(tmp_path / "tied", vocab_size=4096, ignore_mismatched_sizes=True)
    assert kit.replaced(model) and model.lm_head.weight is model.get_input_embeddings().weight


def test_the_patchs_warnings_are_in_the_line_at_every_start(load, source, monkeypatch):
    def warning_patch(model, config):
        warnings.warn("it could not calibrate", stacklevel=1)
        ta.patch(model, config)

    monkeypatch.setattr(loading, "patch", warning_patch)
    assert load(source)[1].endswith("s; it could not calibrate")
    assert load(source)[1].endswith(f"{CACHED}; it could not calibrate")


def test_a_loss_of_speed_is_judged_anew_at_every_start(load, source, monkeypatch):
    monkeypatch.setattr("torchapprox.patching.speed._SMALLEST_JUDGED", 0)
    monkeypatch.setattr("torchapprox.patching.speed.has_native_kernel", lambda: True)
    for ratio in (0.5, 3.0, 0.25):
        monkeypatch.setattr("torchapprox.patching.speed._ratio", lambda *_, ratio=ratio: ratio)
        model, line = load(source)
        assert line.count("x on one") == line.count(f"{ratio:.2f}x on one") == (ratio < 1)
        assert f"{ratio:.2f}x" in str(ta.report(model))


def test_a_model_that_loads_its_parts_is_patched_once(kit, load, source):
    class Pair(LlamaForCausalLM):
        def post_init(self):
            super().post_init()
            with torch.device("cpu"):
                self.part = transformers.AutoModel.from_pretrained(source)

    assert "patched Pair" in load(source, Pair)[1]


def test_adapters_gguf_files_and_offloaded_models(kit, load, source, tmp_path):
    import peft

    settings = peft.LoraConfig(init_lora_weights=False)
    adapted = peft.get_peft_model(kit.model("llama"), settings)
    adapted.peft_config["default"].base_model_name_or_path = str(source)
    adapted.save_pretrained(tmp_path / "adapter")
    write_gguf(kit.model("llama"), "F16", tmp_path / "model.gguf")
    for exact, folder, arguments in [
        (adapted, tmp_path / "adapter", {}),
        (kit.model("llama"), tmp_path, {"gguf_file": "model.gguf"}),
    ]:
        (first, _), (second, line) = load(folder, **arguments), load(folder, **arguments)
        assert CACHED in line and torch.equal(kit.output(first), kit.output(second.float()))
        assert 0 < kit.error(kit.output(second), kit.output(exact)) < 0.03
    places = {"model": "cpu", "lm_head": "disk"}
    model, line = load(source, device_map=places, offload_folder=tmp_path / "offload")
    assert kit.replaced(model) and "not cached, as some of its weights are offloaded" in line


@pytest.mark.parametrize("kind", ["llama", "roberta"])
def test_a_classifiers_adapter_is_fitted_once(kit, load, tmp_path, monkeypatch, kind):
    import peft

    loader = transformers.AutoModelForSequenceClassification
    kit.model(kind).base_model.save_pretrained(tmp_path / "base")
    with monkeypatch.context() as plain:
        plain.delenv(PATCH_VARIABLE)
        dense = loader.from_pretrained(tmp_path / "base")
    adapted = peft.get_peft_model(dense, peft.LoraConfig(task_type="SEQ_CLS", init_lora_weights=False)).eval()
    adapted.save_pretrained(tmp_path / "adapter")
    (first, _), (second, line) = load(tmp_path / "adapter", loader), load(tmp_path / "adapter", loader)
    assert CACHED in line and torch.equal(kit.output(first), kit.output(second))
    assert kit.error(kit.output(second), kit.output(adapted)) < 0.03
