import json
import os
import runpy
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from pydoc_data.topics import topics

import pytest
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

from torchapprox.bench import machine
from torchapprox.cli import main

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"


def save_byte_tokenizer(folder, wrapped=False):
    """With `wrapped`, it puts token 256 before a text and 257 after it."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokenizer = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(alphabet)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    if wrapped:
        tokenizer.add_special_tokens(["[CLS]", "[SEP]"])
        tokenizer.post_processor = processors.BertProcessing(("[SEP]", 257), ("[CLS]", 256))
    ends = {} if wrapped else dict.fromkeys(["bos_token", "eos_token", "unk_token"], alphabet[-1])
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, **ends).save_pretrained(folder)


def save_tiny_model(folder, uniform=False):
    """A one-block GPT-2, just wide enough to be patched, whose tokens are bytes."""
    save_byte_tokenizer(folder)
    torch.manual_seed(0)
    config = transformers.GPT2Config(
        vocab_size=256, n_positions=64, n_embd=256, n_layer=1, n_head=4, bos_token_id=0, eos_token_id=0
    )
    model = transformers.GPT2LMHeadModel(config)
    if uniform:
        torch.nn.init.zeros_(model.transformer.ln_f.weight)
    model.save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("tiny model"))


@pytest.fixture(scope="session")
def uniform_model(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("uniform"), uniform=True)


@pytest.fixture(scope="session")
def tiny_llama(tmp_path_factory):
    """Saved in bfloat16. Its weights are large enough for positions to matter."""
    folder = tmp_path_factory.mktemp("llama")
    save_byte_tokenizer(folder)
    torch.manual_seed(0)
    sizes = {"hidden_size": 256, "intermediate_size": 256, "num_attention_heads": 4, "num_key_value_heads": 2}
    config = transformers.LlamaConfig(
        vocab_size=256, num_hidden_layers=1, max_position_embeddings=64, initializer_range=0.08, **sizes
    )
    transformers.LlamaForCausalLM(config).bfloat16().save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def tiny_encoder(tmp_path_factory):
    """A masked language model, so its checkpoint has no pooler. Of its 66 positions, 64 can be used."""
    folder = tmp_path_factory.mktemp("encoder")
    save_byte_tokenizer(folder, wrapped=True)
    torch.manual_seed(0)
    sizes = {"hidden_size": 256, "intermediate_size": 256, "num_attention_heads": 4, "num_hidden_layers": 1}
    config = transformers.RobertaConfig(vocab_size=258, max_position_embeddings=66, **sizes)
    transformers.RobertaForMaskedLM(config).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def tiny_t5(tmp_path_factory):
    folder = tmp_path_factory.mktemp("t5")
    ids = {"decoder_start_token_id": 0, "pad_token_id": 0, "eos_token_id": 1}
    save_byte_tokenizer(folder)
    torch.manual_seed(0)
    config = transformers.T5Config(vocab_size=256, d_model=256, d_ff=256, num_heads=4, num_layers=1, **ids)
    transformers.T5ForConditionalGeneration(config).save_pretrained(folder)
    return folder


@pytest.fixture
def prose():
    """Exactly 300 bytes, so 300 tokens, in several lines and with letters outside ASCII."""
    text = "Grüße aus Köln – „naïve“ café.\n\n" + topics["assert"]
    return text.encode()[:300].decode()


@pytest.fixture
def prose_file(prose, tmp_path):
    path = tmp_path / "prose.txt"
    path.write_bytes(prose.encode())
    return path


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys):
    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def bench(command, tiny_model, tmp_path):
    """Run `torchapprox bench` and give its JSON, with what it printed under "printed"."""

    def run(*arguments, model=tiny_model):
        path = tmp_path / "results.json"
        outcome = command("bench", "--model", model, "--rounds", 1, "--json", path, *arguments)
        assert outcome.status == 0, outcome.err
        return {**json.loads(path.read_text()), "printed": outcome.out}

    return run


@pytest.fixture
def refusal(command, monkeypatch):
    """Run a command that must fail in one line before it loads any weights, and give that line."""

    def run(*arguments):
        loads = []
        monkeypatch.setattr(transformers.PreTrainedModel, "from_pretrained", lambda *a, **k: loads.append(a))
        outcome = command(*arguments)
        assert outcome.status != 0 and not loads
        assert outcome.out == "" and len(outcome.err.splitlines()) == 1, outcome.err
        return outcome.err

    return run


@pytest.fixture
def script(monkeypatch, capsys):
    """Run a script, and give what it printed and the cells of its tables' rows."""

    def run(name, options, *more):
        monkeypatch.setattr(sys, "argv", [name, *options.split(), *map(str, more)])
        runpy.run_path(str(SCRIPTS / name), run_name="__main__")
        printed = capsys.readouterr().out
        assert machine.hardware_line() in printed
        lines = [line.strip("|").split("|") for line in printed.splitlines() if line.startswith("|")]
        return printed, [[cell.strip() for cell in line] for line in lines]

    return run


@pytest.fixture
def shell_environment(tmp_path):
    """Variables for a child process, in which `torchapprox` is the entry point that pyproject.toml names."""
    root, command = SCRIPTS.parent, tmp_path / "bin" / "torchapprox"
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    module, function = project["scripts"]["torchapprox"].split(":")
    command.parent.mkdir()
    command.write_text(f"#!{sys.executable}\nimport sys, {module}\nsys.exit({module}.{function}())\n")
    command.chmod(0o755)
    return os.environ | {
        "PATH": f"{command.parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(root),
        "TORCHAPPROX_CACHE": str(tmp_path / "cache"),
        "HF_HOME": str(tmp_path / "hub"),
        "HF_HUB_OFFLINE": "1",
    }
