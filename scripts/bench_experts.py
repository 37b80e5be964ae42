"""A small mixture of experts with random weights: its size, speed and error once patched."""

import copy

import torch
from transformers import AutoModelForCausalLM, MixtralConfig

import torchapprox as ta
from torchapprox.bench import machine
from torchapprox.bench.timing import time_with_progress
from torchapprox.cli import arguments as types

parser = types.Parser(description=__doc__)
parser.add_argument("--blocks", type=types.count, default=4)
parser.add_argument("--tokens", type=types.count, default=1024)
parser.add_argument("--threads", type=types.thread_count, default=1)
parser.add_argument("--rounds", type=types.count, default=5)
arguments = parser.parse_args()

torch.manual_seed(0)
torch.set_grad_enabled(False)
config = MixtralConfig(
    hidden_size=512,
    intermediate_size=1408,
    num_local_experts=8,
    num_experts_per_tok=2,
    num_hidden_layers=arguments.blocks,
    num_attention_heads=8,
    num_key_value_heads=8,
    vocab_size=2048,
    use_cache=False,
)
stock = AutoModelForCausalLM.from_config(config).eval()
models = {"stock": stock, "patched": ta.patch(copy.deepcopy(stock))}
tokens = torch.randint(config.vocab_size, (1, arguments.tokens))

sizes = [sum(tensor.nbytes for tensor in model.state_dict().values()) for model in models.values()]
print(f"Bytes: {sizes[1] / 1e6:,.1f} MB against {sizes[0] / 1e6:,.1f} MB, {sizes[1] / sizes[0]:.3f}")

exact, ours = (model(tokens, output_router_logits=True) for model in models.values())
routes = [torch.stack(each.router_logits).topk(2).indices.sort().values for each in (exact, ours)]
agreed = (routes[0] == routes[1]).all(-1).all(0)
error = (ours.logits - exact.logits)[0, agreed].norm() / exact.logits[0, agreed].norm()
print(f"Error of the logits: {error:.2%}, on the {agreed.float().mean():.1%} of tokens that are routed alike")

calls = {name: lambda model=model: model(tokens) for name, model in models.items()}
times = time_with_progress(calls, arguments.threads, arguments.rounds)
speedup = times["stock"].median / times["patched"].median
print(f"Milliseconds: {times['patched']} against {times['stock']}, {speedup:.2f}×")
print(machine.hardware_line())
