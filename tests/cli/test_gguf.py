"""A GGUF file as the source of `patch` and of `convert`."""

import gguf
import pytest
import torch
import transformers
from studies.peers.gguf_file import write_gguf
from tokenizers import pre_tokenizers
from transformers import AutoModelForCausalLM, AutoTokenizer

import torchapprox as ta
from torchapprox.checkpoints.convert import convert

TOKENS = [*sorted(pre_tokenizers.ByteLevel.alphabet()), "hi", "<end>", *(f"<{n}>" for n in range(62))]
TEMPLATE = "{% for message in messages %}{{ message.content }}<end>{% endfor %}"


def add_tokenizer(writer, _):
    writer.add_string("tokenizer.ggml.model", "gpt2")
    writer.add_token_list(TOKENS)
    writer.add_token_types([3 if token == "<end>" else 1 for token in TOKENS])
    writer.add_token_merges(["h i"])
    writer.add_eos_token_id(257)
    writer.add_chat_template(TEMPLATE)


@pytest.fixture(scope="module")
def file(kit, tmp_path_factory):
    path = tmp_path_factory.mktemp("gguf") / "tiny Q8_0.gguf"
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(gguf.GGUFWriter, "add_tokenizer_model", add_tokenizer)
        write_gguf(kit.model("llama"), "Q8_0", path)
    return path


def test_a_model_from_a_gguf_file_is_patched_cast_and_saved(kit, file, tmp_path):
    model = ta.patch(AutoModelForCausalLM.from_pretrained(file.parent, gguf_file=file.name))
    assert kit.replaced(model) == kit.replaced(kit.patched("llama"))
    assert kit.error(kit.output(model), kit.output(kit.model("llama"))) < 0.03
    model.float().save_pretrained(tmp_path)
    assert torch.equal(kit.output(AutoModelForCausalLM.from_pretrained(tmp_path)), kit.output(model))


def test_weights_that_stayed_packed_are_refused(file):
    model = AutoModelForCausalLM.from_pretrained(file.parent, gguf_file=file.name)
    model.hf_quantizer.packed_modules = {"lm_head.weight": model.lm_head}
    with pytest.raises(ValueError, match="already quantized"):
        ta.patch(model)


def test_convert_keeps_the_tokenizer_and_reads_no_neighbour(kit, command, file, prose_file, tmp_path):
    source = tmp_path / "sha256-0a1b"  # as Ollama names its files
    source.symlink_to(file)
    transformers.BertConfig().save_pretrained(tmp_path)
    (tmp_path / "tokenizer.json").write_text("of another model")
    outcome = command("convert", source, tmp_path / "out", "--calibration", prose_file)
    assert outcome.status == 0, outcome.err
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert kit.replaced(model) and model.generation_config.eos_token_id == 257
    assert kit.error(kit.output(model), kit.output(kit.model("llama"))) < 0.04
    tokenizer = AutoTokenizer.from_pretrained(tmp_path / "out")
    chat = tokenizer.apply_chat_template([{"role": "user", "content": "hi!"}])
    assert chat["input_ids"] == [256, TOKENS.index("!"), 257]


def test_a_file_without_a_tokenizer_gives_a_warning(kit, tmp_path):
    write_gguf(kit.model("llama"), "F16", tmp_path / "bare.gguf")
    with pytest.warns(UserWarning, match="has no tokenizer"):
        convert(tmp_path / "bare.gguf", tmp_path / "out", progress=False)


@pytest.mark.parametrize("kept", [None, 0, 3, 100, -1000])
def test_a_missing_or_truncated_file_is_refused_in_one_line(command, file, tmp_path, kept):
    if kept is not None:
        (tmp_path / "cut.gguf").write_bytes(file.read_bytes()[:kept])
    outcome = command("convert", tmp_path / "cut.gguf", tmp_path / "out")
    assert outcome.status == 1 and len(outcome.err.splitlines()) == 1
    assert ("no such file" if kept is None else "cut.gguf as a GGUF model") in outcome.err
    assert not (tmp_path / "out").exists()
