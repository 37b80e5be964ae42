"""Speed up a sentence-transformers search over Python's own manual, and compare what it finds."""

import argparse
import copy
import statistics
import time
from pydoc_data.topics import topics

from sentence_transformers import SentenceTransformer

import torchapprox as ta

NAME = "sentence-transformers/all-MiniLM-L6-v2"
QUERIES = ["How do I catch an exception?", "Leaving a loop early", "What is a default parameter value?"]
TOP = 5

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("queries", nargs="*", default=QUERIES)
parser.add_argument("--passages", type=int, default=300, help="how many paragraphs to search")
args = parser.parse_args()
if args.passages < TOP:
    parser.error(f"--passages must be at least {TOP}")

paragraphs = (" ".join(part.split()) for topic in topics.values() for part in topic.split("\n\n"))
passages = list(dict.fromkeys(text for text in paragraphs if len(text) > 150))
passages = passages[:: max(1, len(passages) // args.passages)][: args.passages]

exact = SentenceTransformer(NAME, device="cpu")
patched = ta.patch(copy.deepcopy(exact))  # the copy is only for the comparison: patch works in place

models = {"exact": exact, "patched": patched}
seconds: dict[str, list[float]] = {name: [] for name in models}
index = {}
for _ in range(3):  # in turn, so that a busy machine slows both alike
    for name, model in models.items():
        start = time.perf_counter()
        index[name] = model.encode(passages, convert_to_tensor=True)
        seconds[name].append(time.perf_counter() - start)

speedup = statistics.median(seconds["exact"]) / statistics.median(seconds["patched"])
error = (index["patched"] - index["exact"]).norm() / index["exact"].norm()
print(f"Indexed {len(passages)} passages {speedup:.1f}x as quickly, with embeddings off by {error:.1%}")

for query in args.queries:
    hits = {
        name: model.similarity(model.encode(query), index[name])[0].topk(TOP).indices.tolist()
        for name, model in models.items()
    }
    agreed = len(set(hits["patched"]) & set(hits["exact"]))
    print(f"\n{query}\n  {passages[hits['patched'][0]][:100]}...")
    print(f"  {agreed} of the top {TOP} are the exact model's")
