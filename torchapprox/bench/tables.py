"""Tables that read well both in a terminal and as Markdown."""

from collections.abc import Iterable, Sequence


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table with padded columns. Cells are shown with `str`, and None as a dash."""
    lines = [
        ["-" if cell is None else str(cell).replace("|", r"\|") for cell in row] for row in [header, *rows]
    ]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
