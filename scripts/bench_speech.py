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
types.add_bits(parser, "the widths to patch at; default: 8", nargs="+", default=[8])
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


def transcribe(model, name):
    options = {"max_length": _LONGEST_TRANSCRIPT, **whisper_options(model)}
    tokens = (model.generate(clip[None], **options)[0] for clip in tqdm(clips, name, leave=False))
    return [tokenizer.decode(each, skip_special_tokens=True).strip() for each in tokens]


transcripts = {"dense": transcribe(dense, "dense")}
for bits in arguments.bits:
    name = "patched" if bits == 8 else f"patched, {bits} bits"
    transcripts[name] = transcribe(ta.patch(models.shallow_copy(dense), ta.ApproxConfig(bits=bits)), name)

spoken, by_dense = ([*map(speech.words, texts)] for texts in (sentences, transcripts["dense"]))
total, rows, mistakes = sum(map(len, spoken)), [], []
for name, texts in transcripts.items():
    heard = [*map(speech.words, texts)]
    errors = [*map(speech.word_errors, heard, spoken)]
    changed = sum(ours != theirs for ours, theirs in zip(heard, by_dense, strict=True))
    rows.append([name, total, sum(errors), f"{sum(errors) / total:.2%}", changed])
    mistakes += [f"- {name}: {text}" for text, wrong in zip(texts, errors, strict=True) if wrong]

print(
    f"{arguments.model} on {len(sentences)} sentences, decoded greedily. Case and punctuation are ignored.\n"
)
print(markdown(["Model", "Words", "Errors", "Word error rate", "Transcripts changed"], rows), end="\n\n")
if mistakes:
    print("Transcripts with errors:", *mistakes, "", sep="\n")
print(machine.hardware_line())
