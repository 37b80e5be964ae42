"""Build transformers' architectures from small configs, then patch, run, save, reload and compare each.

The exit status is 1 if any is wrong.
"""

import argparse
import gc
import multiprocessing
import sys
from collections import Counter
from collections.abc import Iterator
from multiprocessing.connection import Connection

import transformers
from sweep.round_trip import VERDICTS, WRONG, Outcome, check
from sweep.small_models import architectures

_MOST_BYTES = 8 << 30
_LONGEST_PASS = 1.0  # seconds


def work(names: list[str], results: Connection) -> None:
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))  # some models stay huge
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    transformers.logging.disable_progress_bar()
    for name in names:
        results.send(check(name, _LONGEST_PASS, thorough=True))
        gc.collect()
        gc.freeze()  # or else every garbage collection would visit all the imported modules


def outcomes(names: list[str]) -> Iterator[tuple[str, Outcome]]:
    """Check each architecture in a worker process, which is restarted if an architecture kills it."""
    while names:
        receiver, sender = multiprocessing.Pipe(duplex=False)
        worker = multiprocessing.Process(target=work, args=(names, sender), daemon=True)
        worker.start()
        sender.close()
        try:
            while names:
                name, *names = names
                yield name, receiver.recv()
        except EOFError:
            yield name, Outcome(WRONG, "its process died")
        worker.join()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL_TYPE", help="such as llama")
    parser.add_argument("--all", action="store_true", help="every architecture that transformers has")
    arguments = parser.parse_args()
    if arguments.all == bool(arguments.names):
        parser.error("give either model types or --all")
    if unknown := set(arguments.names) - set(architectures()):
        parser.error(f"transformers has no model type {', '.join(sorted(unknown))}")
    counts: Counter[str] = Counter()
    for name, (verdict, detail) in outcomes(arguments.names or architectures()):
        counts[verdict] += 1
        print(f"{name:32} {verdict:18} {detail}", flush=True)
    print("\n" + ", ".join(f"{verdict}: {counts[verdict]}" for verdict in VERDICTS))
    return int(counts[WRONG] > 0)


if __name__ == "__main__":
    sys.exit(main())
