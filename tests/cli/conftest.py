import json
from dataclasses import dataclass
from pydoc_data.topics import topics

import pytest
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from torchapprox.cli import main


def save_tiny_model(folder, uniform=False):
    """A one-block GPT-2, just wide enough to be patched, whose tokens are bytes."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokenizer = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(alphabet)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(folder)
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
