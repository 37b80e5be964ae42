"""Converts a model, and gives the time and the memory that takes, and the result's size and decoding speed.

With no --model it writes a model of Llama-3-8B's shape with random weights, which takes 16 GB of disk.
Any other flag, such as --bits, goes to `torchapprox convert`. Each step runs in a process of its own.
"""

import argparse
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import torch
import transformers
from safetensors.torch import save_file

from torchapprox.bench.decoding import PROMPT_TOKENS, decode_models
from torchapprox.bench.machine import hardware_line
from torchapprox.bench.models import load_model

_LLAMA_3_8B = {
    "hidden_size": 4096,
    "intermediate_size": 14336,
    "num_attention_heads": 32,
    "num_key_value_heads": 8,
    "vocab_size": 128256,
    "max_position_embeddings": 8192,
}
_POOL = 1 << 24  # random values; drawing every weight afresh would take minutes
_STEPS, _ROUNDS = 16, 3


def write_random_llama(folder: Path, blocks: int) -> None:
    """One file for each tensor, so that the model is never in memory."""
    config = transformers.LlamaConfig(**_LLAMA_3_8B, num_hidden_layers=blocks, dtype="bfloat16")
    config.architectures = ["LlamaForCausalLM"]
    config.save_pretrained(folder)
    with torch.device("meta"):
        shapes = {
            name: each.shape for name, each in transformers.LlamaForCausalLM(config).state_dict().items()
        }
    torch.manual_seed(0)
    pool, files = (0.02 * torch.randn(_POOL + 1)).bfloat16(), {}
    for index, (name, shape) in enumerate(shapes.items()):
        values = pool.roll(7919 * index).repeat(shape.numel() // _POOL + 1)[: shape.numel()].view(shape)
        files[name] = f"model-{index + 1:05}-of-{len(shapes):05}.safetensors"
        save_file(
            {name: values if len(shape) > 1 else torch.ones_like(values)},
            folder / files[name],
            {"format": "pt"},
        )
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": files}))


def use(folder: Path) -> None:
    model, prompt = load_model(str(folder), dtype="auto"), torch.arange(PROMPT_TOKENS)[None] + 100
    if model.can_generate():
        found = decode_models({"": model}, prompt, _STEPS, torch.get_num_threads(), _ROUNDS, progress=False)
        print(f"Decoding: {found[''].timing.rates_text(_STEPS)} tokens a second")
    else:
        model(prompt)
    print(f"Resident, after loading and running it: {psutil.Process().memory_info().rss / 1e6:,.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--model", metavar="ID_OR_FOLDER")
    parser.add_argument("--blocks", type=int, default=32, help="of the random model (default: 32)")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help="keep the result there")
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        source, out = arguments.model or Path(scratch, "dense"), arguments.out or Path(scratch, "patched")
        if not arguments.model:
            write_random_llama(source, arguments.blocks)
        start = time.perf_counter()
        command = [sys.executable, "-m", "torchapprox", "convert", source, out, *flags]
        if status := subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
            sys.exit(status)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
        print(f"Converting: {time.perf_counter() - start:,.0f} s, with at most {peak / 1e6:,.0f} MB resident")
        print(
            f"Weights: {sum(each.stat().st_size for each in out.glob('*.safetensors')) / 1e6:,.1f} MB",
            flush=True,
        )
        user = multiprocessing.get_context("spawn").Process(target=use, args=[out])
        user.start()
        user.join()
    print(f"{hardware_line()}; {torch.get_num_threads()} thread(s)")
    sys.exit(user.exitcode)


if __name__ == "__main__":
    main()
