"""Keeps a note in a saved folder's README.md that says how to load the patched model in it."""

import codecs
import json
import os
import re
import shutil
import uuid
import warnings
from pathlib import Path

from torchapprox.patching.config import is_ours

_START, _END = "<!-- torchapprox: how to load -->", "<!-- torchapprox: end -->"
_NOTE = f"""{_START}
**This model was patched with torchapprox, and needs it to load.** In Python, `import torchapprox` before
`from_pretrained`. Put `torchapprox run` before any other Python command or script:

```sh
torchapprox run lm_eval --model hf --model_args pretrained=FOLDER --device cpu --tasks TASK
torchapprox run transformers serve FOLDER --device cpu
```

Without that, transformers reports an unknown quantization type and mismatched sizes. Do not pass
`ignore_mismatched_sizes=True`, as it suggests: the model would get random weights.
{_END}

"""
_OLD_NOTE = re.compile(rf"{_START}(?:(?!{_START}).)*?{_END}(?:\r?\n){{0,2}}", re.DOTALL)
# The hub reads a card's metadata only if that comes first.
_METADATA = re.compile(r"\ufeff?(?:\s*---[ \t]*\r?\n(?:.*?\n)??---[ \t]*(?:\r?\n|\Z))?", re.DOTALL)
_WIDE_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


def update_loading_note(folder: str | os.PathLike) -> None:
    """Adds the note if the folder holds a patched model, and otherwise removes it. All other text stays."""
    card, wanted = Path(folder, "README.md"), _holds_patched_model(Path(folder))
    try:
        before = card.read_bytes() if card.exists() else b""
        encoding = _WIDE_ENCODINGS.get(before[:2], "utf-8")
        text = _OLD_NOTE.sub("", before.decode(encoding, "surrogateescape"))
        after = (_with_note(text) if wanted else text).encode(encoding, "surrogateescape")
        if after != before:
            _replace(card, after)
    except (OSError, UnicodeError) as error:
        if wanted:
            warnings.warn(f"the model is saved, but {card} cannot say how to load it: {error}", stacklevel=2)


def _holds_patched_model(folder: Path) -> bool:
    try:
        return is_ours(json.loads((folder / "config.json").read_bytes()).get("quantization_config"))
    except (OSError, ValueError, AttributeError):
        return False


def _with_note(text: str) -> str:
    head = next(_METADATA.finditer(text)).group()
    note = ("\n" if head.rstrip(" \t").endswith("---") else "") + _NOTE
    return head + note.replace("\n", "\r\n" if "\r\n" in text else "\n") + text[len(head) :]


def _replace(card: Path, content: bytes) -> None:
    """Renames a new file over the card, so an interruption loses nothing and a link's target stays."""
    if not content:
        card.unlink()
        return
    staged = card.with_name(f".{card.name}-{uuid.uuid4().hex}")
    try:
        staged.write_bytes(content)
        if card.exists():
            shutil.copymode(card, staged)
        staged.replace(card)
    finally:
        staged.unlink(missing_ok=True)
