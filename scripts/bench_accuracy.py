"""GPT-2's default patch, with no data: perplexity and KL on each text, patching time and size."""

import time
from pathlib import Path

from studies import accuracy, stand_ins
from studies.paper import inputs

import torchapprox as ta
from torchapprox.bench import limits, machine, models
from torchapprox.bench.compare import score_models
from torchapprox.cli import arguments as types
from torchapprox.text import dataset_or_builtin_text, file_text, read_windows

PARTS = ["texts", "opt", "sentence"]

parser = types.Parser(description=__doc__)
add = parser.add_argument
add("--model", default=models.GPT2, help="any model of the GPT-2 family")
add(
    "--dataset",
    help="the main text, read as rows: WikiText-2's wiki.test.raw (default: Python's documentation)",
)
add("--windows", type=types.count, default=8, help="of the main text; WikiText-2 has 280")
add("--texts", type=Path, nargs="+", default=[], help="more files; Python code and numbers are built in")
add("--sample", type=types.count, default=2, help="windows of each other text, and for OPT")
add("--context", type=types.context_length)
add("--s", type=types.positive_number, nargs="+", default=[2, 5, 10], help="for the repeated sentence")
add("--only", nargs="+", choices=PARTS, default=PARTS)
arguments = parser.parse_args()

tokenizer = models.load_tokenizer(arguments.model)
context = limits.choose_context(models.load_config(arguments.model), arguments.context)
main = dataset_or_builtin_text(arguments.dataset, tokenizer)
others = [file_text(path, tokenizer=tokenizer) for path in arguments.texts]
others += [accuracy.code_text(), accuracy.numbers_text()]
batches = {
    Path(text.name).name: [window[None] for window in read_windows(text, tokenizer, context, count)]
    for text, count in [(main, arguments.windows), *((text, arguments.sample) for text in others)]
}
exact = models.load_model(arguments.model)
rows, notes = [], []

if "texts" in arguments.only:
    start = time.perf_counter()
    patched = ta.patch(models.shallow_copy(exact))
    notes.append(accuracy.describe_patch(exact, patched, time.perf_counter() - start))
    for name, windows in batches.items():
        rows += accuracy.score_rows(
            name, len(windows), score_models({"exact": exact, "default": patched}, windows)
        )
if "opt" in arguments.only:
    opt = stand_ins.gpt2_as_opt(exact)
    name, windows = next(iter(batches.items()))
    contenders = {"exact": opt, "default, as `OPTForCausalLM`": ta.patch(models.shallow_copy(opt))}
    sample = windows[: arguments.sample]
    rows += accuracy.score_rows(name, len(sample), score_models(contenders, sample))
if "sentence" in arguments.only:
    published = {
        f"s={s}": ta.patch(models.shallow_copy(exact), ta.ApproxConfig.first_order(s=s)) for s in arguments.s
    }
    scores = score_models({"exact": exact, **published}, [inputs.repeated_sentence(tokenizer, 1, context)])
    rows += accuracy.score_rows("one sentence, repeated", 1, scores)

print(f"{arguments.model}, disjoint windows of {context:,} tokens.\n")
print(accuracy.accuracy_table(rows), *notes, machine.hardware_line(), sep="\n\n")
