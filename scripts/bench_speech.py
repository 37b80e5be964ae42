"""Whisper's word error rate, dense and patched, on sentences that espeak-ng speaks."""

import tempfile
from pathlib import Path

from studies import speech
from tqdm import tqdm

import torchapprox as ta
from torchapprox.bench import machine, media, models
from torchapprox.bench.generation import whisper_options
from torchapprox.bench.tables import markdown
from torchapprox.cli import arguments as types

_LONGEST_TRANSCRIPT = 64  # tokens; several times any sentence, and an end to a model that repeats itself

parser = types.Parser(description=__doc__)
parser.add_argument("--model", default=speech.WHISPER)
parser.add_argument("--sentences", type=types.whole_number(1, len(speech.SENTENCES)), help="default: all 20")
arguments = parser.parse_args()

sentences = speech.SENTENCES[: arguments.sentences]
try:
    models.check_scorable(models.load_config(arguments.model), arguments.model, [models.Kind.WHISPER])
    with tempfile.TemporaryDirectory() as folder:
        paths = [speech.speak(text, Path(folder, f"{index}.wav")) for index, text in enumerate(sentences)]
        clips = media.sound_features(arguments.model, paths)
    tokenizer, dense = models.load_tokenizer(arguments.model), models.load_model(arguments.model)
except ValueError as error:
    parser.error(str(error))

spoken, rows, mistakes = [speech.words(text) for text in sentences], [], []
for name, model in {"dense": dense, "patched": ta.patch(models.shallow_copy(dense))}.items():
    errors = 0
    for clip, truth in zip(tqdm(clips, name, leave=False), spoken, strict=True):
        tokens = model.generate(clip[None], max_length=_LONGEST_TRANSCRIPT, **whisper_options(model))
        heard = tokenizer.decode(tokens[0], skip_special_tokens=True).strip()
        errors += (wrong := speech.word_errors(speech.words(heard), truth))
        mistakes += [f"- {name}: {heard}"] if wrong else []
    total = sum(map(len, spoken))
    rows.append([name, total, errors, f"{errors / total:.2%}"])

print(
    f"{arguments.model} on {len(sentences)} sentences, decoded greedily. Case and punctuation are ignored.\n"
)
print(markdown(["Model", "Words", "Errors", "Word error rate"], rows), end="\n\n")
if mistakes:
    print("Transcripts with errors:", *mistakes, "", sep="\n")
print(machine.hardware_line())
