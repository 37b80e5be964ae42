"""A patched Gemma 3 beside a patched Qwen3 of the same shape, with random weights: prefill and decoding.

The two do the same matrix products, so any gap is the cost of what differs between their blocks.
"""

import torch
import transformers
from studies.peers.entrants import TorchDecoder

import torchapprox as ta
from torchapprox.bench import machine
from torchapprox.bench.decoding import PROMPT_TOKENS, decode_models
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import take_turns, using_threads
from torchapprox.cli import arguments as types

# The blocks of Gemma 3 270M.
SHAPE = {
    "hidden_size": 640,
    "intermediate_size": 2048,
    "num_attention_heads": 4,
    "num_key_value_heads": 1,
    "head_dim": 256,
    "tie_word_embeddings": True,
}
FAMILIES = {"Qwen3": ("qwen3", {}), "Gemma 3": ("gemma3_text", {"sliding_window": 512})}

parser = types.Parser(description=__doc__)
add = parser.add_argument
add("--blocks", type=types.count, default=18)
add("--vocabulary", type=types.whole_number(256), default=32768, help="Gemma's 262,144 would hide the blocks")
add("--prefill", type=types.whole_number(2, 32768), nargs="+", default=[512], metavar="TOKENS")
add("--decode", type=types.count, default=32, metavar="N")
add("--threads", type=types.thread_count, nargs="+", default=[1])
add("--rounds", type=types.count, default=5)
arguments = parser.parse_args()

torch.manual_seed(0)
models = {}
for name, (model_type, settings) in FAMILIES.items():
    sizes = {"num_hidden_layers": arguments.blocks, "vocab_size": arguments.vocabulary}
    config = transformers.AutoConfig.for_model(model_type, **SHAPE, **sizes, **settings)
    models[name] = ta.patch(transformers.AutoModelForCausalLM.from_config(config, dtype=torch.float32).eval())
ids, rows = torch.randint(arguments.vocabulary, (1, max(PROMPT_TOKENS, *arguments.prefill))), []

for count in arguments.threads:
    found = {}
    with torch.inference_mode(), using_threads(count):
        for length in arguments.prefill:
            turns = {name: TorchDecoder(model).prefill(ids[:, :length]) for name, model in models.items()}
            found[f"Prefill of {length:,} tokens"] = take_turns(turns, arguments.rounds)
    decodings = decode_models(models, ids[:, :PROMPT_TOKENS], arguments.decode, count, arguments.rounds, True)
    found[f"Decoding {arguments.decode} tokens"] = {name: each.timing for name, each in decodings.items()}
    for case, timings in found.items():
        qwen, gemma = timings.values()
        rows.append([case, count, qwen, gemma, f"{gemma.median / qwen.median:.2f}x"])

print(f"Random weights, {arguments.blocks} blocks, {arguments.vocabulary:,} tokens in the vocabulary.")
for name, model in models.items():
    layers = ta.report(model)
    print(f"- {name}: {len(layers.replaced)} layers replaced", *layers.notes, sep="; ")
header = ["Case", "Threads", *(f"{name}, ms" for name in models), "Gemma's time over Qwen's"]
print(
    "",
    markdown(header, rows),
    "",
    *machine.thread_warnings(arguments.threads),
    machine.hardware_line(),
    sep="\n",
)
