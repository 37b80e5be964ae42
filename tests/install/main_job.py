"""Runs an installed torchapprox's benchmark on a tiny GPT-2. It downloads nothing.

Usage: python main_job.py native|torch, which says whether the install should have a native kernel.
"""

import contextlib
import io
import json
import subprocess
import sys
import sysconfig
import tempfile
from importlib import metadata, resources
from pathlib import Path

import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

import torchapprox as ta


def save_tiny_model(folder):
    letters = sorted(pre_tokenizers.ByteLevel.alphabet())
    tokenizer = Tokenizer(models.BPE(dict(zip(letters, range(256), strict=True)), []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel()
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(folder)
    sizes = {"vocab_size": 256, "n_positions": 64, "n_embd": 256, "n_layer": 1, "n_head": 4}
    torch.manual_seed(0)
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
    transformers.GPT2LMHeadModel(config).save_pretrained(folder)


def run_command(*arguments):
    """Runs what the `torchapprox` command does, in this process, and returns what it printed."""
    (command,) = metadata.entry_points(group="console_scripts", name="torchapprox")
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
        status = command.load()([str(argument) for argument in arguments])
    assert status == 0, out.getvalue()
    return out.getvalue()


def main(native):
    assert Path(ta.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()), ta.__file__
    assert resources.files(ta).joinpath("py.typed").is_file()
    assert any(file.name == "LICENSE" for file in metadata.files("torchapprox"))

    info = run_command("info")
    assert (ta.kernel_name() != "torch") == native, info
    assert ("was not built" in info and "slower" in info) != native, info

    # `run` must find its start-up file in the installed copy.
    command = Path(sysconfig.get_path("scripts"), "torchapprox")
    probe = [command, "run", sys.executable, "-c", "import sys; print(sys.meta_path)"]
    assert "sitecustomize._Finder" in subprocess.check_output(probe, text=True)

    with tempfile.TemporaryDirectory() as folder:
        save_tiny_model(folder)
        path = Path(folder, "results.json")
        run_command("bench", "--model", folder, "--windows", 2, "--rounds", 1, "--threads", 2, "--json", path)
        (patched,) = [run for run in json.loads(path.read_text())["runs"] if run["name"] == "default"]
    assert patched["kl"] < 1e-3, patched
    assert patched["kl"] > 1e-9 or not native, "nothing was approximated"

    # With no quick int8 product, patch leaves a model exact. A layer that is asked for must still work.
    dense, rows = torch.nn.Linear(256, 64).requires_grad_(False), torch.randn(40, 256)
    assert 0 < (ta.ApproxLinear.from_linear(dense)(rows) - dense(rows)).norm() < 0.02 * dense(rows).norm()
    print(f"torch {torch.__version__}, kernel {ta.kernel_name()}: KL {patched['kl']:.1e}")


if __name__ == "__main__":
    main({"native": True, "torch": False}[sys.argv[1]])
