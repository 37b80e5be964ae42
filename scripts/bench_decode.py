"""Greedy decoding: the default patch beside the stock model."""

import torchapprox as ta
from torchapprox.bench import machine, models
from torchapprox.bench.decoding import decoding_table
from torchapprox.cli import arguments as types
from torchapprox.text import builtin_text, read_tokens

parser = types.Parser(description=__doc__)
parser.add_argument("--model", default=models.GPT2)
parser.add_argument("--prompt", type=types.count, default=16, help="tokens in the prompt")
parser.add_argument("--tokens", type=types.count, default=64, help="tokens to generate")
parser.add_argument("--threads", type=types.thread_count, nargs="+", default=[1, 2])
parser.add_argument("--rounds", type=types.count, default=3)
arguments = parser.parse_args()

prompt = read_tokens(builtin_text(), models.load_tokenizer(arguments.model), arguments.prompt)[None]
stock = models.load_model(arguments.model)
contenders = {"stock": stock, "default patch": ta.patch(models.shallow_copy(stock))}
print(f"{arguments.model}: {arguments.tokens} greedy tokens after a prompt of {arguments.prompt}.\n")
print(decoding_table(contenders, prompt, arguments.tokens, arguments.threads, arguments.rounds), end="\n\n")
print(*machine.thread_warnings(arguments.threads), machine.hardware_line(), sep="\n")
