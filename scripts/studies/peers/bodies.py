"""The comparison of bodies. A body is a language model without its output head."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

from studies.peers import in_torch, runtimes
from studies.peers.roster import Contender, announce, build_all
from studies.peers.task import Body, BodyForThreads, Task
from studies.peers.turns import settle
from torchapprox import ApproxLinear, ops
from torchapprox.bench.compare import Run
from torchapprox.bench.scoring import block_rows, score_batch, total_scores
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import interleaved, using_threads

# The first is the reference for both speed-up and KL.
CONTENDERS: dict[str, Contender[BodyForThreads]] = {
    "stock": Contender("stock float32", in_torch.stock),
    "onednn": Contender("float32 on oneDNN", in_torch.onednn),
    "bfloat16": Contender("bfloat16", in_torch.bfloat16),
    "dynamic": Contender("quantize_dynamic", in_torch.quantize_dynamic),
    "torchao": Contender("torchao int8, compiled", in_torch.torchao_int8),
    "onnxruntime": Contender("ONNX Runtime dynamic int8", runtimes.onnxruntime_int8),
    "openvino": Contender("OpenVINO default", runtimes.openvino_default),
    "openvino-int8": Contender("OpenVINO static int8", runtimes.openvino_int8),
    "exact-work": Contender("torchapprox, exact work only", in_torch.exact_work),
    "exact-work-onednn": Contender("torchapprox, exact work only, on oneDNN", in_torch.exact_work_on_onednn),
    "linear-only": Contender("torchapprox, approximation only", partial(in_torch.patched, fuse=False)),
    "default": Contender("torchapprox default (both)", partial(in_torch.patched, fuse=True)),
}


def build(
    task: Task, contenders: Sequence[Contender[BodyForThreads]], threads: Sequence[int]
) -> tuple[dict[str, dict[int, Body]], dict[str, str]]:
    """Each contender's body for each thread count, and the reason for every one that cannot run."""

    def try_out(for_threads: BodyForThreads) -> dict[int, Body]:
        built = {count: for_threads(count) for count in threads}
        with using_threads(threads[-1]), torch.inference_mode():
            built[threads[-1]](task.example)
        return built

    return build_all(contenders, task, try_out)


@torch.inference_mode()
def measure(
    task: Task, bodies: Mapping[str, Mapping[int, Body]], batches: Sequence[torch.Tensor], rounds: int
) -> list[Run]:
    """Score and time the bodies. They all feed the same exact head, so the KL comes from the body alone."""
    head = task.model.get_output_embeddings()

    def logits(body: Body, ids: torch.Tensor) -> Iterator[torch.Tensor]:
        return map(head, body(ids).flatten(0, 1).split(block_rows(head.out_features)))

    reference = next(iter(bodies))
    threads = list(bodies[reference])
    predictors = {label: partial(logits, built[threads[-1]]) for label, built in bodies.items()}
    with using_threads(threads[-1]):
        scores = total_scores(score_batch(predictors, ids) for ids in tqdm(batches, "scoring", leave=False))
    runs = []
    for count in threads:
        passes = {label: partial(built[count], batches[0]) for label, built in bodies.items()}
        announce(f"timing, threads = {count}")
        with using_threads(count):
            timings = interleaved(passes, rounds, after_call=settle)
        for label, timing in timings.items():
            runs.append(Run(label, count, timing, timings[reference].median / timing.median, scores[label]))
    return runs


def peers_table(runs: Sequence[Run]) -> str:
    header = ["Contender"]
    for count in dict.fromkeys(run.threads for run in runs):
        header += [f"{count} thread{'s' * (count > 1)}, ms", "Speed-up"]
    rows = []
    for label, score in {run.name: run.score for run in runs if run.score}.items():
        cells = [cell for run in runs if run.name == label for cell in (run.timing, f"{run.speedup:.2f}x")]
        rows.append([label, *cells, f"{score.kl:.5f}", f"{score.perplexity:.2f}"])
    return markdown([*header, "KL", "Perplexity"], rows)


def standing(bodies: Mapping[str, Mapping[int, Body]], context: int, runs: Sequence[Run]) -> Iterator[str]:
    """Lines that compare the default patch with the processor's peak rate, and with the quickest peer."""
    ours, rival = (CONTENDERS[key].label for key in ("default", "openvino-int8"))
    for run in (run for run in runs if run.name == ours):
        yield f"- Default, threads = {run.threads}: {share_of_peak(bodies[ours][run.threads], context, run)}."
        peers = [peer for peer in runs if peer.threads == run.threads and "torchapprox" not in peer.name]
        quickest = min(peers, key=lambda peer: peer.timing.median)
        for peer in (peer for peer in peers if peer is quickest or peer.name == rival):
            note = ", the quickest peer" if peer is quickest else ""
            yield f"  It is {peer.timing.median / run.timing.median:.2f}x {peer.name}{note}."


def share_of_peak(body: Any, context: int, run: Run) -> str:
    """How much of a patched body's time its arithmetic would take at the cores' measured peak rates."""
    layers = [module for module in body.modules() if isinstance(module, ApproxLinear)]
    config = body.body.config
    work = {
        "int8": context * sum(layer.in_features * layer.out_features for layer in layers),
        # Causal attention's two half products; then the projection, its removal and the low-rank term.
        "float32": config.num_hidden_layers * context**2 * config.hidden_size
        + context * sum(layer.rank * (2 * layer.in_features + layer.out_features) for layer in layers),
    }
    peaks = ops.peak_rates()
    shares = {kind: amount / (peaks[kind] * run.threads * run.timing.median) for kind, amount in work.items()}
    parts = [
        f"{work[kind] / 1e9:.1f} G {kind} multiply-adds are {share:.0%} "
        f"of a peak of {peaks[kind] / 1e9:.0f} G/s a core"
        for kind, share in shares.items()
    ]
    return f"{' and '.join(parts)}: {sum(shares.values()):.0%} of the machine's limit together"
