"""Adapters, FP8 checkpoints and models with code of their own convert to the model that they load as."""

import json

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

import torchapprox as ta
from torchapprox.checkpoints.convert import convert

pytestmark = pytest.mark.usefixtures("brief_calibration")
QUICK = ta.ApproxConfig(include="*.q*")


def edit_config(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def save_adapter(model, settings, folder):
    """Moves every trainable weight far enough that a lost one would show."""
    adapted = peft.get_peft_model(model, settings).eval()
    for weight in adapted.parameters():
        if weight.requires_grad:
            weight.data += 0.05 * torch.randn_like(weight)
    adapted.save_pretrained(folder)
    return adapted


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "task", "options"),
    [
        ("llama", None, {"use_dora": True}),
        ("llama", "CAUSAL_LM", {"target_modules": ["q_proj", "lm_head"]}),
        ("llama", "CAUSAL_LM", {"target_modules": ["q_proj", "embed_tokens"]}),
        ("llama", "CAUSAL_LM", {"modules_to_save": ["lm_head"]}),
        ("llama", "CAUSAL_LM", {"modules_to_save": ["embed_tokens"]}),
        ("llama", "CAUSAL_LM", {"trainable_token_indices": list(range(200))}),
        ("llama", "CAUSAL_LM", {"target_modules": ["embed_tokens"], "ensure_weight_tying": True}),
        ("llama", "SEQ_CLS", {}),
        ("roberta", "SEQ_CLS", {}),
    ],
)
def test_an_adapter_is_merged_into_its_base(kit, tmp_path, kind, task, options):
    base = kit.model(kind, tie_word_embeddings=True)
    (base.base_model if kind == "roberta" else base).save_pretrained(tmp_path / "base")
    if task == "SEQ_CLS":
        loader, labels = transformers.AutoModelForSequenceClassification, {"num_labels": 5}
    else:
        loader, labels = transformers.AutoModelForCausalLM, {}
    model = loader.from_pretrained(tmp_path / "base", **labels)
    if "modules_to_save" in options:
        model.resize_token_embeddings(330, mean_resizing=False)
    adapted = save_adapter(model, peft.LoraConfig(task_type=task, **options), tmp_path / "adapter")
    for name in (
        "base/tokenizer_config.json",
        "base/vocab.txt",
        "base/LICENSE",
        "adapter/tokenizer_config.json",
    ):
        (tmp_path / name).write_text(f'"{name}"')
    convert(tmp_path / "adapter", tmp_path / "out", QUICK, progress=False)
    converted, files = loader.from_pretrained(tmp_path / "out"), kit.listing(tmp_path / "out")
    assert kit.replaced(converted) and kit.error(kit.output(converted), kit.output(adapted)) < 0.01
    if not options.keys() & {"target_modules", "modules_to_save"}:
        assert converted.config.tie_word_embeddings
    assert b"adapter" in files["tokenizer_config.json"] and "LICENSE" in files
    assert not files.keys() & {"vocab.txt", "adapter_config.json"}


def test_an_adapter_that_cannot_be_merged_is_refused_with_the_reason(kit, tmp_path):
    def refused(message, out="out"):
        before = kit.listing(tmp_path)
        with pytest.raises((ValueError, FileExistsError), match=message):
            convert(tmp_path / "adapter", tmp_path / out, QUICK, overwrite=True, progress=False)
        assert kit.listing(tmp_path) == before

    def save(settings):
        model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "base")
        save_adapter(model, settings, tmp_path / "adapter")

    kit.model("llama").save_pretrained(tmp_path / "base")
    save(peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2))
    refused("learned prompt")
    save(peft.LoraConfig())
    refused("holds the source", out="base")
    edit_config(tmp_path / "adapter/adapter_config.json", target_modules=["q_proj"])
    refused("only one of them has .*v_proj")
    edit_config(tmp_path / "adapter/adapter_config.json", base_model_name_or_path="./moved")
    refused(r"into its base, \./moved")
    (tmp_path / "adapter/adapter_model.safetensors").rename(tmp_path / "adapter/adapter_model.bin")
    refused("a pickle is not read")


@pytest.mark.parametrize("resident_bytes", [1 << 30, 1])
def test_an_fp8_checkpoint_is_unpacked(kit, tmp_path, monkeypatch, resident_bytes):
    monkeypatch.setattr("torchapprox.checkpoints.convert.RESIDENT_BYTES", resident_bytes)
    dense, source = kit.model("llama", intermediate_size=256), tmp_path / "source"
    dense.save_pretrained(source)
    tensors = {name: each.clone() for name, each in load_file(source / "model.safetensors").items()}
    for name in [name for name in tensors if name.endswith("_proj.weight")]:
        scales = (1 + torch.rand(2, 2)) / 4000
        spread = scales.kron(torch.ones(128, 128))
        tensors |= {name: (tensors[name] / spread).to(torch.float8_e4m3fn), f"{name}_scale_inv": scales}
        dense.get_parameter(name).data = tensors[name].float() * spread
    save_file(tensors, source / "model.safetensors", {"format": "pt"})
    settings = {"quant_method": "fp8", "activation_scheme": "dynamic", "weight_block_size": [128, 128]}
    edit_config(source / "config.json", quantization_config=settings)
    convert(source, tmp_path / "out", QUICK, progress=False)
    converted = type(dense).from_pretrained(tmp_path / "out")
    assert kit.replaced(converted) and kit.error(kit.output(converted), kit.output(dense)) < 0.01
    assert not [name for name in load_file(tmp_path / "out/model.safetensors") if "scale_inv" in name]


OWN_CODE = """
from transformers import LlamaForCausalLM
from .gains import GAIN

class Louder(LlamaForCausalLM):
    def forward(self, input_ids):
        return (GAIN * super().forward(input_ids).logits,)
"""


def test_a_models_own_code_comes_along_and_is_not_run(kit, tmp_path, monkeypatch):
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.syspath_prepend(tmp_path / "modules")
    dense, source, ran = kit.model("llama"), tmp_path / "source", tmp_path / "ran"
    dense.save_pretrained(source)
    edit_config(source / "config.json", auto_map={"AutoModelForCausalLM": "louder.Louder"})
    (source / "louder.py").write_text(OWN_CODE)
    (source / "gains.py").write_text(f"GAIN = 3\nopen({str(ran)!r}, 'w').close()\n")
    (source / "train.py").touch()
    convert(source, tmp_path / "out", QUICK, progress=False)
    assert not ran.exists() and not (tmp_path / "out/train.py").exists()
    for trust, gain in ((False, 1), (True, 3)):
        model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out", trust_remote_code=trust)
        assert kit.replaced(model) and kit.error(kit.output(model), gain * kit.output(dense)) < 0.01
    (source / "gains.py").unlink()
    with pytest.warns(UserWarning, match=r"cannot be read.*gains\.py"):
        convert(source, tmp_path / "out", QUICK, overwrite=True, progress=False)
    edit_config(source / "config.json", model_type="louder")
    with pytest.raises(ValueError, match="needs its own code"):
        convert(source, tmp_path / "other")
