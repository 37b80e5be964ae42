"""Greedy decoding: the default patch beside the stock model. The prompt's pass is not timed."""

import torchapprox as ta
from torchapprox.bench import machine, models
from torchapprox.bench.decoding import decode_models, decodings_table
from torchapprox.cli import arguments as types
from torchapprox.text import builtin_text, read_tokens

parser = types.Parser(description=__doc__)
parser.add_argument("--model", default=models.GPT2)
parser.add_argument("--prompt", type=types.count, default=16, help="tokens in the prompt")
parser.add_argument("--tokens", type=types.count, default=64, help="steps to time")
parser.add_argument("--threads", type=types.thread_count, nargs="+", default=[1, 2])
parser.add_argument("--rounds", type=types.count, default=3)
arguments = parser.parse_args()

prompt = read_tokens(builtin_text(), models.load_tokenizer(arguments.model), arguments.prompt)[None]
stock = models.load_model(arguments.model)
contenders = {"stock": stock, "default patch": ta.patch(models.shallow_copy(stock))}
found = []
for count in arguments.threads:
    decodings = decode_models(contenders, prompt, arguments.tokens, count, arguments.rounds, progress=True)
    found += [(name, count, decoding) for name, decoding in decodings.items()]
print(f"{arguments.model}: {arguments.tokens} greedy steps after a prompt of {arguments.prompt}.")
print(f"\n{decodings_table(found)}\n")
print(*machine.thread_warnings(arguments.threads), machine.hardware_line(), sep="\n")
