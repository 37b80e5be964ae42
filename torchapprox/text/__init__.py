"""Users' files and data sets, read as text. Internal: the names here may change."""

from torchapprox.text.lines import read_lines
from torchapprox.text.sources import Text, builtin_text, dataset_or_builtin_text, dataset_text, file_text
from torchapprox.text.windows import read_passages, read_tokens, read_windows, stack_windows

__all__ = [
    "Text",
    "builtin_text",
    "dataset_or_builtin_text",
    "dataset_text",
    "file_text",
    "read_lines",
    "read_passages",
    "read_tokens",
    "read_windows",
    "stack_windows",
]
