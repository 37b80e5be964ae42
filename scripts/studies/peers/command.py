"""torchapprox beside its peers: each one's latency, and its error against the float32 model.

A language model runs without its output head (as a body), or whole with --prefill or --decode. Encoders and
encoder-decoders run whole. The optional extra `peers` installs the other runtimes. Converted models are
cached, so a second run only measures.
"""

import os
from collections.abc import Iterable
from pathlib import Path

from studies.peers import bodies, contests, generation, printing, whole_models
from torchapprox.bench import machine, models
from torchapprox.bench.decoding import PROMPT_TOKENS
from torchapprox.bench.models import Kind
from torchapprox.cli import arguments as types
from torchapprox.text.errors import one_line


def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    arguments.threads = sorted(set(arguments.threads))
    os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(arguments.cache.absolute() / "inductor"))
    try:
        for source in (arguments.dataset, arguments.calibration, *(arguments.audio or [])):
            types.refuse_overwriting(source, arguments.json, arguments.plot)
        config = models.load_config(arguments.model)
        kind = models.check_scorable(
            config, arguments.model, [each for each in Kind if each is not Kind.VISION]
        )
        if kind is not Kind.WHISPER:
            contests.refuse(arguments, "audio", kind.value)
        if kind is Kind.ENCODER:
            contests.run_encoders(arguments, config)
        elif kind is not Kind.CAUSAL:
            contests.run_generators(arguments, config, kind)
        elif arguments.prefill or arguments.decode:
            contests.run_decoders(arguments, config)
        else:
            contests.run_bodies(arguments, config)
    except ValueError as error:
        parser.error(one_line(error))
    for warning in machine.thread_warnings(arguments.threads):
        print(f"- Warning: {warning}")
    used = [f"{name} {version}" for name, version in printing.peer_versions().items()]
    print("\n" + ", ".join([machine.hardware_line(), *used]))


def _parser() -> types.Parser:
    rosters: dict[str, Iterable[str]] = {
        "a body": bodies.CONTENDERS,
        "a whole model": whole_models.DECODERS,
        "an encoder": whole_models.ENCODERS,
        "an encoder-decoder": generation.GENERATORS,
    }
    choices = " ".join(f"For {kind}: {', '.join(roster)}." for kind, roster in rosters.items())
    parser = types.Parser(description=__doc__, epilog=f"The contenders. {choices}")
    add = parser.add_argument
    add("--model", default=models.GPT2, help="a causal language model, a text encoder or an encoder-decoder")
    add("--dtype", choices=models.DTYPES, help="in which a whole model is patched (default: auto)")
    add(
        "--prefill", type=types.context_length, nargs="+", metavar="TOKENS", help="time these prompts' passes"
    )
    add(
        "--decode",
        type=types.count,
        metavar="N",
        help="time N greedy steps after each of --prompts, or the encoder",
    )
    add("--prompts", type=types.context_length, nargs="+", metavar="TOKENS", help=f"default: {PROMPT_TOKENS}")
    add("--encode", type=types.shape, nargs="+", metavar="PASSAGESxTOKENS", help="default: 1x11 8x256")
    add("--dataset", help="text to score, read as rows (default: Python's documentation)")
    add(
        "--audio",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="WAV files for Whisper (default: espeak-ng's speech)",
    )
    add("--calibration", help="text for static int8 and 4-bit files (default: what follows the scored text)")
    add("--calibration-windows", type=types.count, default=8)
    add(
        "--context",
        type=types.context_length,
        help="tokens in a scored window (default: 1024; encoder-decoder: 128)",
    )
    add("--windows", type=types.count, default=2)
    add("--threads", type=types.thread_count, nargs="+", default=[1, 2])
    add("--rounds", type=types.count, default=5)
    add("--seconds", type=types.positive_number, help="for each case of a whole model; two rounds always run")
    add("--only", nargs="+", metavar="NAME", help="a peer or one of its settings; a body's stock always runs")
    add(
        "--saved",
        type=Path,
        nargs="+",
        metavar="FOLDER",
        help="also time these conversions of a language model",
    )
    add("--time-broken", action="store_true", default=None, help="also time a peer whose KL is over 1")
    add("--cache", type=Path, default=Path("build", "peers"))
    add("--json", type=types.output_file, help="write a whole model's results")
    add("--plot", type=types.plot_file, help="draw speed and error")
    return parser
