"""The wrapper of transformers' `from_pretrained`, and the line that it prints for each model."""

import glob
import json
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchapprox.autopatch import recording
from torchapprox.autopatch.cache import Cache
from torchapprox.autopatch.fingerprint import fingerprint
from torchapprox.autopatch.worker import in_new_thread
from torchapprox.integrations import later_weights, wrappers
from torchapprox.nn import ApproxConv, ApproxLinear
from torchapprox.patching.apply import patch
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.structure import (
    LINEAR_TYPES,
    REPLACEABLE,
    holds_replacements,
    plain_name,
    running_device,
)
from torchapprox.text.errors import one_line
from torchapprox_launcher.run import PATCH_VARIABLE

_is_loading = ContextVar("is_loading", default=False)
_lock = threading.Lock()  # the warning filters and the random state belong to the whole process


class _HalfRestored(Exception):
    """A cache entry failed after the model had begun to change."""


def from_pretrained(original: Callable, cls: type, *args: Any, **kwargs: Any) -> Any:
    """Loads the dense model exactly as the program asked, and then patches it in place.

    A model that loads other models as its parts is patched once, as a whole.
    """
    settings = os.environ.get(PATCH_VARIABLE)
    if settings is None or _is_loading.get():
        return original(cls, *args, **kwargs)
    wants_info = kwargs.pop("output_loading_info", False)

    def load(may_restore: bool) -> Any:
        model, info = original(cls, *args, output_loading_info=True, **kwargs)
        _patch_loaded(model, json.loads(settings), _untrained(model, info), may_restore)
        return (model, info) if wants_info else model

    token = _is_loading.set(True)
    try:
        with suppress(_HalfRestored):
            return load(may_restore=True)
        return load(may_restore=False)
    finally:
        _is_loading.reset(token)


def _patch_loaded(model: Any, settings: dict[str, Any], untrained: set[str], may_restore: bool) -> None:
    config, was_dense = ApproxConfig(**settings), not holds_replacements(model)
    with _lock:
        _say(in_new_thread(lambda: _patch_and_describe(model, config, untrained, may_restore)))
    if was_dense and holds_replacements(model):
        later_weights.mark(model, settings, untrained)
        wrappers.install_for_run(_patch_again)


def _patch_again(model: Any, settings: dict[str, Any], untrained: set[str]) -> None:
    """For a model that the program has given other weights. Those cannot be loaded a second time."""
    try:
        _patch_loaded(model, settings, untrained, may_restore=True)
    except _HalfRestored as error:
        raise RuntimeError("torchapprox's cache failed: run again with TORCHAPPROX_CACHE_GB=0") from error


def _untrained(model: Any, info: dict[str, Any]) -> set[str]:
    """Every name of the matrices and vectors that the checkpoint did not fill, which are random.

    Stacks of experts are not listed. They cannot be excluded one by one, so the key must cover their values.
    """
    keys = {*info["missing_keys"], *(key for key, *_ in info["mismatched_keys"])}
    parameters = dict(model.named_parameters(remove_duplicate=False))
    found = {id(each) for name, each in parameters.items() if name in keys and each.ndim <= 2}
    return {name for name, each in parameters.items() if id(each) in found}


def _say(line: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # the program may have no stderr
        sys.stderr.write(f"torchapprox: {' '.join(line.split())}\n")
        sys.stderr.flush()


def _patch_and_describe(model: Any, config: ApproxConfig, untrained: set[str], may_restore: bool) -> str:
    name = type(model).__name__ + (f" from {model.name_or_path}" if model.name_or_path else "")
    if holds_replacements(model):
        return f"{name} is already patched"
    if devices := {running_device(module).type for module in model.modules()} - {"cpu"}:
        return f"left {name} as it is: it is on {min(devices)}, not on the CPU"
    start = time.perf_counter()
    try:
        with torch.random.fork_rng(devices=[]):
            remarks = _patch(model, _sparing(model, untrained, config), untrained, may_restore)
    except _HalfRestored:
        raise
    except Exception as error:  # the program runs on, whatever the model's own code raised
        remarks = [one_line(error)]
    if not holds_replacements(model):
        return f"left {name} as it is: {'; '.join(remarks)}"
    layers = [isinstance(each, ApproxLinear) for each in model.modules() if isinstance(each, LINEAR_TYPES)]
    seconds = time.perf_counter() - start
    cache = f", keys and values at {config.cache_bits}" if config.cache_bits else ""
    convs = sum(isinstance(each, ApproxConv) for each in model.modules())
    done = f"{sum(layers)} of {len(layers)} linear layers" + f" and {convs} convolutions" * bool(convs)
    done += f" at {config.bits} bits{cache}, in {seconds:.1f} s"
    return f"patched {name}: {'; '.join([done, *remarks])}"


def _sparing(model: Any, untrained: set[str], config: ApproxConfig) -> ApproxConfig:
    """Excludes the layers that the checkpoint lacked. Their weights are random, and may be about to train."""
    globs = []
    for name, module in model.named_modules():
        if isinstance(module, REPLACEABLE) and f"{name}.weight" in untrained:
            globs.append(glob.escape(plain_name(name)))
        elif isinstance(module, nn.MultiheadAttention) and f"{name}.out_proj.weight" in untrained:
            globs.append(f"{glob.escape(name)}.*")
    return replace(config, exclude=globs)


def _patch(model: Any, config: ApproxConfig, untrained: set[str], may_restore: bool) -> list[str]:
    """Patches the model, from the cache if it can. Returns remarks for the printed line."""
    try:
        cache = Cache.from_environment()
        key = fingerprint(model, config, untrained)
    except (OSError, RuntimeError, ValueError) as error:
        return [*_fit(model, config), f"not cached, as {one_line(error)}"]
    if may_restore and (record := cache.read(key)):
        try:
            return ["from the cache", *recording.replay(record, model, config)]
        except Exception as error:
            raise _HalfRestored from error
    complaints = _fit(model, config)
    if holds_replacements(model):
        try:
            cache.write(key, recording.record(model, complaints))
        except (OSError, ValueError) as error:
            return [*complaints, f"not cached, as {one_line(error)}"]
    return complaints


def _fit(model: Any, config: ApproxConfig) -> list[str]:
    """Patches the model, and returns the warnings. The program's filters could make errors of them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch(model, config)
    return list(dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, UserWarning)))
