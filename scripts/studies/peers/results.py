"""What a contest between whole models found, as a table and as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchapprox.bench.compare import error_cells, error_data
from torchapprox.bench.encoders import Deviation
from torchapprox.bench.scoring import Score
from torchapprox.bench.tables import markdown
from torchapprox.bench.timing import Timing

OURS = "torchapprox"

Errors = Mapping[str, Score] | Mapping[str, Deviation]


@dataclass(frozen=True)
class Result:
    """Every contender's time for one case on one thread count. The mappings are by contender's label."""

    work: str  # "prefill", "decoding", "encoding" or "generation"
    case: str  # the input's size, in words
    tokens: int  # how many tokens one timed call reads or generates
    threads: int
    timings: Mapping[str, Timing]
    errors: Errors


def results_table(results: Sequence[Result], sizes: Mapping[str, int]) -> str:
    """Each speed is also given against the quickest setting of any peer, in the same rounds."""
    rows = []
    for result in results:
        peers = [each.median for label, each in result.timings.items() if not label.startswith(OURS)]
        for label, timing in result.timings.items():
            if result.work == "decoding":
                speed = {"Tokens a second: median (range)": timing.rates_text(result.tokens)}
            else:
                speed = {"ms: median (range)": str(timing)}
            rows.append(
                {
                    "Case": result.case,
                    "Threads": result.threads,
                    "Rounds": len(timing.samples),
                    "Contender": label,
                    **speed,
                    "Against the quickest peer": f"{min(peers) / timing.median:.2f}x" if peers else None,
                    "MB on disk": f"{sizes[label] / 1e6:,.0f}",
                    **error_cells(result.errors[label]),
                }
            )
    return markdown(list(rows[0]), [list(row.values()) for row in rows])


def results_data(results: Sequence[Result], sizes: Mapping[str, int]) -> list[dict[str, Any]]:
    """One record for each row of the tables, for the JSON file and the plot."""
    return [
        {
            "work": result.work,
            "case": result.case,
            "threads": result.threads,
            "contender": label,
            "rounds": len(timing.samples),
            **timing.as_data(),
            "tokens_per_second": result.tokens / timing.median,
            "bytes": sizes[label],
            **error_data(result.errors[label]),
        }
        for result in results
        for label, timing in result.timings.items()
    ]
