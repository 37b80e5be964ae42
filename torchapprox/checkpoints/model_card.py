"""Keeps a note in a saved folder's README.md that says how to load the patched model in it."""

import codecs
import json
import os
import re
import warnings
from pathlib import Path

from torchapprox.outputs import replacing
from torchapprox.patching.config import is_ours

CARD = "README.md"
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
    card, wanted = Path(folder, CARD), holds_patched_model(Path(folder))
    try:
        before = card.read_bytes() if card.exists() else b""
        encoding = _WIDE_ENCODINGS.get(before[:2], "utf-8")
        text = without_note(card)
        after = (_with_note(text) if wanted else text).encode(encoding, "surrogateescape")
        if after != before:
            _replace(card, after)
    except (OSError, UnicodeError) as error:
        if wanted:
            warnings.warn(f"the model is saved, but {card} cannot say how to load it: {error}", stacklevel=2)


def without_note(card: Path) -> str:
    """What the card's author wrote. It is empty if there is no card."""
    content = card.read_bytes() if card.exists() else b""
    return _OLD_NOTE.sub("", content.decode(_WIDE_ENCODINGS.get(content[:2], "utf-8"), "surrogateescape"))


def holds_patched_model(folder: Path) -> bool:
    try:
        return is_ours(json.loads((folder / "config.json").read_bytes()).get("quantization_config"))
    except (OSError, ValueError, AttributeError):
        return False


def _with_note(text: str) -> str:
    head = next(_METADATA.finditer(text)).group()
    note = ("\n" if head.rstrip(" \t").endswith("---") else "") + _NOTE
    return head + note.replace("\n", "\r\n" if "\r\n" in text else "\n") + text[len(head) :]


def _replace(card: Path, content: bytes) -> None:
    """A link's target stays as it is, since other folders may share it."""
    if not content:
        card.unlink()
        return
    with replacing(card) as staged:
        staged.write_bytes(content)
