"""Fit a replacement for each candidate layer, without touching the model."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, dataclass, field, replace

from accelerate.utils import align_module_device
from torch import nn

from torchapprox.nn import ApproxConv, ApproxLinear, LayerConfig, RowStatistics, ToleranceNotMet
from torchapprox.nn.attention import INPUT_LAYERS, SplitAttention
from torchapprox.nn.head import head_kind
from torchapprox.nn.marks import set_mark
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.calibrate.calibration import ENOUGH_ROWS, Observations
from torchapprox.patching.calibrate.directions import widened_settings
from torchapprox.patching.progress import Progress, progress_bar
from torchapprox.patching.select.selection import TOO_SMALL, Candidate
from torchapprox.patching.select.weight_readers import code_reads_weight
from torchapprox.patching.structure import plain_name, widths
from torchapprox.patching.swap.ties import shared_embeddings
from torchapprox.patching.tables import Tables

# Held-out rows come from the same documents as the fitted ones. The error on other documents is larger, up to
# 1.6 times in GPT-2's attention outputs. So a calibrated layer must meet this fraction of `tol`.
_SHARE_OF_TOLERANCE = 0.75


@dataclass
class Replacements:
    """The result of fitting. By layer name, `fitted` has the new layers and `left` why others have none."""

    fitted: dict[str, Replacement]
    left: dict[str, str]
    notes: list[str]
    measured: dict[str, float] = field(default_factory=dict)  # a budget's "kl" or "output_error"
    complaint: str = ""  # why nothing was fitted, where the layers' reasons do not say


def group_candidates(
    model: nn.Module, candidates: list[Candidate], seen: Observations
) -> tuple[list[list[Candidate]], dict[str, str]]:
    """The layers that are fitted together, and by name why the others are left."""
    left = {each.name: reason for each in candidates if (reason := _reason_to_leave(model, each, seen))}
    groups = _sibling_groups(model, [each for each in candidates if each.name not in left], seen)
    for group in groups:
        if all(member.is_narrow for member in group):
            left |= {member.name: TOO_SMALL for member in group}
    return [group for group in groups if group[0].name not in left], left


def fit(
    model: nn.Module, candidates: list[Candidate], seen: Observations, tables: Tables, progress: Progress
) -> Replacements:
    """Fits the candidates. It removes each layer's entry from `seen.statistics`, to free the memory."""
    groups, left = group_candidates(model, candidates, seen)
    fitted: dict[str, Replacement] = {}
    heads = head_kinds(model, candidates, tables)
    widened = widened_settings(model, groups, seen.statistics)
    bar = progress_bar(None, "Fitting", "layers", progress, len(candidates) - len(left))
    with bar, _one_warning_of_a_kind():
        for group in groups:
            statistics, *_ = (seen.statistics.pop(member.name, None) for member in group)
            settings = widened.get(group[0].name, group[0].settings)
            try:
                layers = fit_group(group, _with_margin(settings, statistics), statistics, heads)
            except ToleranceNotMet as miss:
                gap = f"best {miss.best_error:.2%}, needs {miss.tol:.2%}"
                left[group[0].name] = f"no setting meets tol={settings.tol:g} ({gap})"
            else:
                for member, layer in zip(group, layers, strict=True):
                    set_mark(layer, _calibration_note(member, layer, statistics, seen))
                    fitted[member.name] = layer
            bar.update(len(group))
    return Replacements(fitted, left, seen.notes)


def _reason_to_leave(model: nn.Module, candidate: Candidate, seen: Observations) -> str | None:
    name = candidate.name
    if name in seen.weight_changed:
        return "the model changes its weight when it runs"
    if name not in seen.called and _is_in_attention(model, name):
        name = ".".join([*name.split(".")[:-1], "out_proj"])  # what reads the other weights reads this too
    if name in seen.weight_read or (name not in seen.called and code_reads_weight(model, name)):
        return "another module computes with its weight"
    if candidate.is_head:
        statistics = seen.statistics.get(name)
        informed = statistics is not None and statistics.count >= ENOUGH_ROWS and statistics.energy.any()
        if candidate.settings.basis != "calibrated" or not informed:
            return "an output head is replaced only once calibrated"
    return None


def _is_in_attention(model: nn.Module, name: str) -> bool:
    return isinstance(model.get_submodule(name.rpartition(".")[0]), SplitAttention)


def _sibling_groups(
    model: nn.Module, candidates: list[Candidate], seen: Observations
) -> list[list[Candidate]]:
    """Group the layers of one parent that read one tensor and have the same settings."""
    groups: dict[object, list[Candidate]] = defaultdict(list)
    for candidate in candidates:
        settings, statistics = candidate.settings, seen.statistics.get(candidate.name)
        parent, _, name = plain_name(candidate.name).rpartition(".")
        source: object = statistics and id(statistics)
        # With no run to tell, attention is taken to read one input. Layers that do not still work.
        if not source and name in INPUT_LAYERS and _is_in_attention(model, candidate.name):
            source = widths(candidate.linear)
        if not source or settings.tol is not None or settings.basis != "calibrated":
            groups[candidate.name].append(candidate)
        else:
            groups[parent, source, astuple(settings)].append(candidate)
    return list(groups.values())


def _with_margin(settings: LayerConfig, statistics: RowStatistics | None) -> LayerConfig:
    if settings.tol is None or statistics is None or settings.basis != "calibrated":
        return settings
    return replace(settings, tol=_SHARE_OF_TOLERANCE * settings.tol)


def head_kinds(model: nn.Module, candidates: list[Candidate], tables: Tables) -> dict[str, str]:
    """By name, how the output heads recompute their largest logits.

    A head whose table is rounded has nothing to recompute them from. Beside layers of fewer bits, a second
    set of codes is not worth its bytes.
    """
    tied, is_small = shared_embeddings(model), any(each.settings.bits < 8 for each in candidates)
    return {
        each.name: head_kind(widths(each.linear)[1], each.linear in tied)
        for each in candidates
        if each.is_head and each.linear not in tables and (each.linear in tied or not is_small)
    }


def fit_group(
    group: list[Candidate],
    settings: LayerConfig,
    statistics: RowStatistics | None,
    heads: Mapping[str, str],
    bounded: bool = True,
) -> Sequence[Replacement]:
    head = heads.get(group[0].name, "") if len(group) == 1 else ""
    with ExitStack() as stack:
        for member in group:
            stack.enter_context(align_module_device(member.linear))  # brings in an offloaded weight
        try:
            if group[0].is_conv:
                return [ApproxConv._fitted(group[0].linear, settings, statistics, bounded)]
            return ApproxLinear._fitted([each.linear for each in group], settings, statistics, head, bounded)
        except ToleranceNotMet:
            raise
        except ValueError as error:
            damaged = [each for each in group if not each.linear.get_parameter("weight").isfinite().all()]
            names = ", ".join(each.name for each in damaged or group)
            raise ValueError(f"cannot replace {names}: {error}") from error


def _calibration_note(
    candidate: Candidate, layer: Replacement, statistics: RowStatistics | None, seen: Observations
) -> str:
    if candidate.settings.basis != "calibrated":
        return "not causal"
    if statistics is None:
        return "not calibrated: no calibration row reached it" if seen.batches else "not calibrated"
    if not layer.calibrated:
        return "not calibrated: its rows were all zero, padding or not finite"
    return f"calibration gave it only {statistics.count} rows" if statistics.count < ENOUGH_ROWS else ""


@contextmanager
def _one_warning_of_a_kind() -> Iterator[None]:
    """Reports each warning once, since a problem with the config would repeat for every layer."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    kinds = defaultdict(list)
    for warning in caught:
        kinds[warning.category, warning.filename, warning.lineno].append(warning)
    for first, *others in kinds.values():
        more = f" (and likewise in {len(others)} more layers)" if others else ""
        warnings.warn(f"{first.message}{more}", first.category, stacklevel=6)
