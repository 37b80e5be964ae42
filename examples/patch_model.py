"""Patch DistilGPT-2 in one call, see what it cost, and generate with it."""

import copy

from transformers import AutoModelForCausalLM, AutoTokenizer

import torchapprox as ta

NAME = "distilbert/distilgpt2"

tokenizer = AutoTokenizer.from_pretrained(NAME)
model = AutoModelForCausalLM.from_pretrained(NAME)
exact = copy.deepcopy(model)  # only for the comparison below: patch works in place

ta.patch(model)

prompt = tokenizer("The quickest way to multiply two large matrices is", return_tensors="pt")
print(ta.report(model, inputs=prompt, exact=exact))

tokens = model.generate(**prompt, max_new_tokens=20, do_sample=False, pad_token_id=tokenizer.eos_token_id)
print(tokenizer.decode(tokens[0]))
