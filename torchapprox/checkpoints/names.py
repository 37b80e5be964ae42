"""The names of a replaced layer's tensors in a checkpoint.

transformers renames keys on their way to a file and back, and it also converts: it joins, splits and
permutes weights. Our tensors follow its renamings, so they load into whatever class the dense weight would.
They cannot be converted, so a converter that would touch one is left out, for the whole checkpoint.
"""

import copy
from collections.abc import Iterable
from typing import Any

from transformers.core_model_loading import (
    WeightConverter,
    apply_renamings,
    dot_natural_key,
    rename_source_key,
)


def _renamings(conversions: Iterable[Any]) -> list[Any]:
    """Copies: a renaming remembers what it has matched, and some depend on that and on the keys' order."""
    return [copy.deepcopy(each) for each in conversions if not isinstance(each, WeightConverter)]


def stored_keys(keys: Iterable[str], conversions: list[Any]) -> dict[str, str]:
    """What a model's keys are called in its files."""
    reverse = [each.reverse_transform() for each in _renamings(conversions)[::-1]]
    return {key: apply_renamings(key, reverse) for key in sorted(keys, key=dot_natural_key)}


def loaded_keys(
    keys: Iterable[str], conversions: list[Any], prefix: str, known: Iterable[str]
) -> dict[str, str]:
    """Where a file's keys go in a model that has the keys `known` and the base model `prefix`."""
    renamings, present = _renamings(conversions), dict.fromkeys(known, True)
    found = {}
    for key in sorted(keys, key=dot_natural_key):
        found[key], _ = rename_source_key(key, renamings, [], prefix, present)
        if found[key] not in present and key in present:
            found[key], _ = rename_source_key(key, [], [], prefix, present)
    return found


def converts_on_load(conversion: Any, keys: Iterable[str]) -> bool:
    if not isinstance(conversion, WeightConverter):
        return False
    trial = copy.deepcopy(conversion)
    return any(trial.rename_source_key(key)[1] is not None for key in keys)


def converts_on_save(conversion: Any, keys: Iterable[str]) -> bool:
    return isinstance(conversion, WeightConverter) and converts_on_load(conversion.reverse_transform(), keys)
