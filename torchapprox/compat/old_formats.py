"""Reads what only older formats hold.

Some readers need the layer or the model, and so cannot live this low in the import order:

- `nn.header.Header` has defaults for the fields that format 1 lacks.
- `patching.unpatching.recover_origins` completes the layers of a format 1 pickle.
- `checkpoints.skeletons` places the layers of a checkpoint whose manifest has no `stored` names.
"""

import re
from typing import Any


def adapter_copies_with_codes(state: dict[str, Any]) -> dict[str, str]:
    """Finds the PEFT `modules_to_save` that a format 1 adapter saved as replaced layers. They are dense now.

    Maps the key of each copy's weight to the prefix of its codes. The two differ, because PEFT renames only
    the keys that its dense copy has: the weight and the bias.
    """
    prefixes = {
        key: re.sub(r"\.modules_to_save\.[^.]+", "", key).removesuffix("weight")
        for key in state
        if ".modules_to_save." in key and key.endswith(".weight")
    }
    return {
        key: saved for key, saved in prefixes.items() if f"{saved}header" in state and state[key].ndim == 1
    }
