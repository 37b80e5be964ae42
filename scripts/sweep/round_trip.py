"""Patch, run, save, reload and compare one architecture."""

import copy
import math
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from torch.utils._pytree import tree_leaves, tree_map_only

import torchapprox as ta
from sweep.small_models import possible_inputs, small_model

ROUND_TRIP, SENSITIVE, NOTHING, REFUSED, NOT_BUILT, WRONG = VERDICTS = (
    "round trip",
    "too sensitive",
    "nothing to replace",
    "refused",
    "not built",
    "wrong",
)
_LARGEST_ERROR = 0.1
_LAYER_ERROR = 0.015  # of a replaced layer, on random weights


class Outcome(NamedTuple):
    verdict: str
    detail: str


def check(architecture: str, seconds: float = math.inf, thorough: bool = False) -> Outcome:
    """Check one architecture in float32 and float16, and return the worse outcome.

    A failure counts against us only where the dense model works. A model whose pass takes more than `seconds`
    is taken to be too large, and counts as not built. `thorough` also loads the checkpoint without its head,
    and unpatches it.
    """
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        try:
            built = small_model(architecture)
            started = time.process_time()
            choice, expected = _first_inputs_that_run(built)
            if time.process_time() - started > seconds:
                raise ValueError(f"one pass still takes over {seconds:g} s")
            built.save_pretrained(Path(folder, "dense"))
        except Exception as error:
            return Outcome(NOT_BUILT, _described(error))
        single = _check_dtype(built, choice, expected, Path(folder), torch.float32)
        if single.verdict not in (ROUND_TRIP, SENSITIVE):
            return single
        try:
            if thorough:
                _check_other_ways(Path(folder), type(built))
        except Exception as error:
            return Outcome(WRONG, _described(error))
        half = _check_dtype(built, choice, expected, Path(folder), torch.float16)
    if half.verdict in (REFUSED, WRONG):
        return Outcome(half.verdict, f"in float16: {half.detail}")
    verdict = SENSITIVE if SENSITIVE in (single.verdict, half.verdict) else ROUND_TRIP
    return Outcome(verdict, f"{single.detail}; float16: {half.detail}")


def _check_other_ways(folder: Path, model_class: Any) -> None:
    """Raises unless the checkpoint, with and without its head, unpatches to the dense one's weights."""
    for loader in (model_class, transformers.AutoModel):
        try:
            dense, loading = loader.from_pretrained(folder / "dense", output_loading_info=True)
        except Exception:  # the dense checkpoint does not load this way either
            continue
        model = ta.unpatch(loader.from_pretrained(folder / str(torch.float32)))
        if loader is model_class:
            model.save_pretrained(folder / "unpatched")
            model = loader.from_pretrained(folder / "unpatched")
        ours = model.state_dict()
        for key, exact in dense.state_dict().items():
            same = key in loading["missing_keys"] or torch.equal(ours[key], exact)
            if not (same or (exact.ndim > 1 and _error(ours[key], exact) < _LARGEST_ERROR)):
                raise ValueError(f"unpatched, {type(model).__name__} has another {key}")


def _check_dtype(
    built: Any, choice: int, expected: torch.Tensor, folder: Path, dtype: torch.dtype
) -> Outcome:
    inputs, calibration = (_inputs(built, choice, rows, dtype) for rows in (1, 8))
    try:
        model = type(built).from_pretrained(folder / "dense", dtype=dtype)
        # transformers saves the first parameter's dtype, and some models keep that one in float32.
        asked = {} if model.dtype == dtype else {"dtype": dtype}
        # In 16 bits the float32 output stands in for the dense model's, which is slow to compute.
        if dtype == torch.float32 and not _error(_output(model, inputs), expected) < 1e-4:
            raise ValueError("the dense model does not round-trip")
    except Exception as error:
        return Outcome(NOT_BUILT, _described(error))
    try:
        try:
            replaced = [each.name for each in ta.report(ta.patch(model, calibration=[calibration])).replaced]
            if not replaced:
                return Outcome(NOTHING, "")
            patched = _output(_aligned(model), inputs)
            model.save_pretrained(folder / str(dtype))
        except ValueError as error:
            if not str(error).startswith(("cannot replace", "cannot save")):
                raise
            return Outcome(REFUSED, _described(error))
        reloaded = _output(_aligned(type(built).from_pretrained(folder / str(dtype), **asked)), inputs)
        if not torch.equal(reloaded, patched):
            raise ValueError(f"the reloaded model is {_error(reloaded, patched):.2g} from the patched one")
        if not (distance := _error(patched, expected)) < _LARGEST_ERROR:
            if distance < (noise := _error_of_noise(built, replaced, choice, expected)):
                return Outcome(
                    SENSITIVE, f"error {distance:.1%}, and {noise:.1%} from noise on the dense weights"
                )
            raise ValueError(f"the patched model is {distance:.2g} from the dense one")
    except Exception as error:
        excused = dtype != torch.float32 and not _dense_works(built, folder, inputs, expected, dtype)
        return Outcome(NOT_BUILT, "the dense model fails") if excused else Outcome(WRONG, _described(error))
    return Outcome(ROUND_TRIP, f"{len(replaced)} layers, error {distance:.1%}")


def _aligned(model: Any) -> Any:
    """Copy the weights to aligned memory. On unaligned, mapped ones, torch sums in another order."""
    for parameter in model.parameters():
        parameter.data = parameter.data.clone()
    return model


def _error_of_noise(built: Any, names: list[str], choice: int, expected: torch.Tensor) -> float:
    """The output's error when the dense weights get noise as large as a replaced layer's usual error."""
    noisy = copy.deepcopy(built)
    for name, weight in noisy.named_parameters():
        if name.removesuffix(".weight") in names:
            weight.add_(torch.randn_like(weight), alpha=_LAYER_ERROR * float(weight.std()))
    return _error(_output(noisy, _inputs(built, choice, 1, torch.float32)), expected)


def _dense_works(built: Any, folder: Path, inputs: Any, expected: torch.Tensor, dtype: torch.dtype) -> bool:
    try:
        model = type(built).from_pretrained(folder / "dense", dtype=dtype)
        return _error(_output(model, inputs), expected) < _LARGEST_ERROR
    except Exception:
        return False


def _first_inputs_that_run(model: Any) -> tuple[int, torch.Tensor]:
    failures: list[Exception] = []
    for choice, inputs in enumerate(possible_inputs(model, 1)):
        try:
            return choice, _output(model, inputs)
        except Exception as error:
            failures.append(error)
    raise failures[0] if failures else ValueError("it takes neither text, images nor sound")


def _inputs(model: Any, choice: int, rows: int, dtype: torch.dtype) -> dict[str, Any]:
    inputs = list(possible_inputs(model, rows))[choice]
    if "pixel_values" in inputs:  # one image, and as many texts
        inputs = list(possible_inputs(model, 1))[choice]
    return tree_map_only(
        torch.Tensor, lambda each: each.to(dtype) if each.is_floating_point() else each, inputs
    )


def _output(model: Any, inputs: dict[str, Any]) -> torch.Tensor:
    """The model's largest real output. Some models draw random numbers even in evaluation."""
    torch.manual_seed(0)
    output = model(**inputs)
    leaves = [output.logits] if getattr(output, "logits", None) is not None else tree_leaves(output)
    values = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.is_floating_point()]
    largest = max(values, key=torch.numel).double()
    return largest.masked_fill(largest < -6e4, 0)  # logits that the model rules out


def _error(ours: torch.Tensor, exact: torch.Tensor) -> float:
    return float((ours - exact).norm() / exact.norm())


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
