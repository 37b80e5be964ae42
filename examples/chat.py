"""Chat with a patched SmolLM2. Give your turns as arguments, or type them and end with Ctrl-D."""

import argparse
import sys

from transformers import AutoModelForCausalLM, AutoTokenizer, TextStreamer

import torchapprox as ta

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("turns", nargs="*")
parser.add_argument("--tokens", type=int, default=200, help="the longest answer")
args = parser.parse_args()
if args.tokens < 1:
    parser.error("--tokens must be at least 1")

tokenizer = AutoTokenizer.from_pretrained(NAME)
model = ta.patch(AutoModelForCausalLM.from_pretrained(NAME))
streamer = TextStreamer(tokenizer, skip_prompt=True, skip_special_tokens=True)
print(f"{len(ta.report(model).replaced)} layers replaced. Ready.", file=sys.stderr)

messages = []
for turn in filter(None, map(str.strip, args.turns or sys.stdin)):
    messages.append({"role": "user", "content": turn})
    prompt = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_tensors="pt")
    tokens = model.generate(**prompt, max_new_tokens=args.tokens, do_sample=False, streamer=streamer)
    answer = tokenizer.decode(tokens[0, prompt["input_ids"].shape[1] :], skip_special_tokens=True)
    messages.append({"role": "assistant", "content": answer})
