"""`convert` and `save` keep a whole pipeline."""

import json
import pickle
import shutil

import pytest
import torch
import transformers
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules
from tokenizers import Tokenizer, models, pre_tokenizers

import torchapprox as ta
from torchapprox.checkpoints.convert import convert
from torchapprox.checkpoints.destination import RECEIPT

TEXTS = ["a short one", "then a text that runs on well past the limit of its pipeline"]


@pytest.fixture(scope="module")
def pipeline(kit, tmp_path_factory):
    body, folder = tmp_path_factory.mktemp("body"), tmp_path_factory.mktemp("pipeline")
    letters = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokenizer = Tokenizer(models.BPE({letter: index for index, letter in enumerate(letters)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="!").save_pretrained(body)
    torch.manual_seed(0)
    transformers.BertModel(kit.model("bert").config).save_pretrained(body)
    stages = [modules.Transformer(str(body), max_seq_length=16), modules.Pooling(256)]
    stages += [modules.Dense(256, 288), modules.Normalize()]
    SentenceTransformer(modules=stages, prompts={"query": "q: "}).save(str(folder), create_model_card=False)
    return folder


@pytest.fixture
def source(pipeline, tmp_path):
    return shutil.copytree(pipeline, tmp_path / "source")


def embed(model):
    return model.encode(TEXTS, prompt_name="query", convert_to_tensor=True)


def test_a_converted_pipeline_is_the_same_and_holds_no_weights_pickles_or_code(kit, source, tmp_path):
    needed = {
        path.relative_to(source) for path in (*source.rglob("*"), source / "README.md", source / RECEIPT)
    }
    (source / "onnx").mkdir()
    for name in (
        "onnx/config.json",
        "pytorch_model.bin",
        "train.py",
        "tokenizer.py",
        "consolidated.safetensors",
    ):
        (source / name).write_text("{}")
    (source / "vocab.model").write_bytes(pickle.dumps({}))
    config = json.loads((source / "config.json").read_text())
    (source / "config.json").write_text(json.dumps({**config, "architectures": ["BertForMaskedLM"]}))
    convert(source, tmp_path / "out", progress=False)
    assert {path.relative_to(tmp_path / "out") for path in (tmp_path / "out").rglob("*")} == needed
    model = SentenceTransformer(str(tmp_path / "out"))
    assert kit.replaced(model)
    assert kit.error(embed(model), embed(SentenceTransformer(str(source)))) < 0.02


def test_a_patched_pipeline_with_a_dense_stage_round_trips(kit, pipeline, tmp_path):
    model = ta.patch(SentenceTransformer(str(pipeline)))
    assert "reloads it" in kit.notes(model)["2.linear"]
    model.save(str(tmp_path), create_model_card=False)
    assert torch.equal(embed(SentenceTransformer(str(tmp_path))), embed(model))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("modules.json", '[{"path": "../other", "type": "sentence_transformers.X"}]', "outside the model"),
        ("modules.json", '[{"path": "", "type": "custom.Stage"}]', "needs the code of custom.Stage"),
        ("modules.json", '[{"path": ', "not a list of stages"),
        ("adapter_config.json", "{}", "PEFT adapter"),
        ("2_Dense/model.safetensors", None, "2_Dense has no weights in safetensors"),
    ],
)
def test_a_pipeline_that_cannot_be_carried_over_is_refused(source, tmp_path, name, content, message):
    (source / name).unlink() if content is None else (source / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        convert(source, tmp_path / "out")
    assert list(tmp_path.iterdir()) == [source]


def test_tensors_for_other_classes_come_along(kit, tmp_path):
    dense = transformers.BertForPreTraining(kit.model("bert").config)
    dense.save_pretrained(tmp_path / "source")
    dense.config.architectures = ["BertForMaskedLM"]
    dense.config.save_pretrained(tmp_path / "source")
    convert(tmp_path / "source", tmp_path / "out", progress=False)
    loaded = transformers.AutoModel.from_pretrained(tmp_path / "out")
    assert torch.equal(loaded.pooler.dense.weight, dense.bert.pooler.dense.weight)


def test_a_generation_config_that_transformers_would_not_save_is_kept(kit, tmp_path):
    kit.model("llama").save_pretrained(tmp_path / "source")
    (tmp_path / "source" / "generation_config.json").write_text('{"temperature": 0.5}')
    convert(tmp_path / "source", tmp_path / "out", ta.ApproxConfig(include="*.q_proj"), progress=False)
    assert transformers.GenerationConfig.from_pretrained(tmp_path / "out").temperature == 0.5


def test_the_card_that_sentence_transformers_writes_says_how_to_load_the_model(source, tmp_path):
    (source / "README.md").write_text("# Mine\n")
    model = ta.patch(SentenceTransformer(str(source)))
    model.save_pretrained(str(tmp_path / "out"))
    card = (tmp_path / "out" / "README.md").read_text()
    assert "torchapprox run" in card and card.endswith("# Mine\n")
    ta.unpatch(SentenceTransformer(str(tmp_path / "out"))).save(str(tmp_path / "dense"))
    assert (tmp_path / "dense" / "README.md").read_text() == "# Mine\n"
