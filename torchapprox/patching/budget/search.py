"""Finds the quickest or the smallest replacements that keep the finished model within its budget."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from accelerate.utils import has_offloaded_params
from torch import nn

from torchapprox.nn.marks import set_mark, set_share
from torchapprox.nn.origin import Origin, set_origin
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.budget import inputs
from torchapprox.patching.budget.checks import Checks, unmeasurable
from torchapprox.patching.budget.inputs import CHECK, FIT, Piece
from torchapprox.patching.budget.metrics import Deviation, Divergence, ModelError
from torchapprox.patching.budget.repeats import divide
from torchapprox.patching.budget.running import SHORT_FLOATS, Runner
from torchapprox.patching.budget.sensitivity import Sensitivity, measure
from torchapprox.patching.budget.spending import Choice, Setting, cheapest, finer_settings, wider_choices
from torchapprox.patching.budget.variations import varied_pieces
from torchapprox.patching.calibrate.calibration import Observations, calibrate
from torchapprox.patching.calibrate.fitting import Replacements, fit, fit_group, group_candidates, head_kinds
from torchapprox.patching.config import ApproxConfig
from torchapprox.patching.progress import Progress, progress_bar
from torchapprox.patching.select.selection import Candidate
from torchapprox.patching.structure import holds_replacements, widths
from torchapprox.patching.swap.memory import trim_heap
from torchapprox.patching.swap.ties import shared_embeddings
from torchapprox.patching.tables import Tables

_AIM = 0.95  # aim at this fraction of the allowed cost
_CLOSE_ENOUGH = 0.85  # of the allowed cost; a plan that uses less is made cheaper
_MOST_TRIALS = 6
_EXPLORED_SHARE = 0.8  # finer settings are tried on the layers that cause this share of the cost


def check_budget(model: nn.Module, config: ApproxConfig, has_batches: bool) -> None:
    """Raises, before any work is done, if a budget cannot be measured on this model."""
    name = _error_of(config).setting
    if holds_replacements(model):
        raise ValueError(f"{name} is measured against the exact model, and this one is already patched")
    if any(map(has_offloaded_params, model.modules())):
        raise ValueError(
            f"{name} takes a backward pass, which needs the whole model in memory, not offloaded"
        )
    if not has_batches and inputs.text_sampler(model) is None:
        raise ValueError(
            f"{name} needs calibration= (--calibration, in a command) for a {type(model).__name__}: "
            "only a causal language model can sample its own inputs"
        )


def _error_of(config: ApproxConfig) -> ModelError:
    return Deviation() if config.max_kl is None else Divergence()


def fit_within_budget(
    model: nn.Module,
    candidates: list[Candidate],
    tables: Tables,
    config: ApproxConfig,
    batches: Iterable[Any] | None,
    progress: Progress,
) -> Replacements:
    """Fits the cheapest replacements that meet the budget. It does not change the model."""
    error = _error_of(config)
    data = divide([] if batches is None else inputs.given_pieces(batches, config.seed))
    sampler = (
        inputs.text_sampler(model) if data.distinct_rows < inputs.FEWEST_TOKENS or data.groups < 2 else None
    )
    needs_more = data.checks_too_little and (sampler is None or data.is_mostly_repeats)
    varied = varied_pieces(model, data, config.seed) if needs_more else []
    if sampler is None and (data.examples < 2 or (data.groups < 2 and not varied)):
        raise ValueError(
            f"{error.setting} needs two examples or more in calibration=, unlike each other: "
            "to fit, and to check"
        )
    given = data.pieces + varied
    first = [each.batch for each in given if each.role == FIT][:4]
    seen = calibrate(model, candidates, None if sampler else first, config.seed, progress)
    if seen.weight_changed:
        raise ValueError(
            f"{error.setting} cannot be checked on a model that changes its weights when it runs"
        )
    search = Search(Runner(model, error, seen.writes), config, candidates, tables, seen, progress)
    if sampler:
        # Sample with the default patch, which is several times quicker and gives text that is as good.
        quick = fit(
            model, candidates, replace(seen, statistics=dict(seen.statistics)), tables, progress
        ).fitted
        with search.runner.patched(quick, config):
            given += inputs.sampled_pieces(sampler, config.seed, progress)
        given += inputs.invented_pieces(sampler, config.seed)
        del quick
        trim_heap()
    with search.runner.exact():
        search.observe(given)
    trim_heap()
    search.price()
    limit = getattr(config, error.setting)
    plan, cost = search.tighten(limit**error.power)
    source = "sampled and invented text" if sampler else "the calibration"
    source += " and variations of the given examples" * bool(varied)
    found = search.replacements(plan, cost ** (1 / error.power), f"{error.setting}={limit:g}", source)
    if data.is_mostly_repeats:
        found.notes.append(f"{data.examples:,} calibration examples were near copies of {data.groups:,}.")
    return found


class Search:
    """The search for a plan: a setting for each layer. Call `observe`, `price` and `tighten` in turn."""

    def __init__(
        self,
        runner: Runner,
        config: ApproxConfig,
        candidates: list[Candidate],
        tables: Tables,
        seen: Observations,
        progress: Progress,
    ) -> None:
        self.runner, self._config, self._seen, self._progress = runner, config, seen, progress
        groups, self._left = group_candidates(runner.model, candidates, seen)
        by_logits = isinstance(runner.error, Divergence)
        self._groups = [
            Sensitivity(each, by_logits and len(each) == 1 and each[0].is_head) for each in groups
        ]
        self._embeddings = shared_embeddings(runner.model)
        self._tables, self._heads = tables, head_kinds(runner.model, candidates, tables)
        self._by_size = any(each.settings.bits < 8 for each in candidates)
        self._checks = Checks()
        self._layers: dict[tuple[str, Setting], Replacement] = {}
        self._size = 0.0
        self.choices: dict[str, list[Choice]] = {}

    def observe(self, pieces: list[Piece]) -> None:
        """Measures the exact outputs and each layer's sensitivity. Call it inside `runner.exact()`."""
        fitted = [each for each in pieces if each.role != CHECK]
        checked = [each for each in pieces if each.role == CHECK]
        self._checks.remember(self.runner, checked, self._config.seed)
        self._size = measure(self.runner, self._groups, fitted, self._config.seed, self._progress)
        if not 0 < self._size < math.inf:
            raise unmeasurable(self.runner.error)

    def _fit(self, group: Sensitivity, *settings: Setting) -> Iterable[tuple[Setting, Sequence[Replacement]]]:
        first = group.members[0]
        statistics = group.statistics(self._seen.statistics.get(first.name))
        for setting in settings:
            config = replace(first.settings, k=setting.rank, s=None, bits=setting.bits)
            layers = fit_group(group.members, config, statistics, self._heads, setting.bounded)
            for member, layer in zip(group.members, layers, strict=True):
                # A tied head needs its embedding.
                set_origin(layer, Origin(embedding=self._embeddings.get(member.linear)))
            yield setting, layers

    def _price(self, group: Sensitivity, setting: Setting, layers: Sequence[Replacement]) -> None:
        for index, (member, layer) in enumerate(zip(group.members, layers, strict=True)):
            cost = group.cost(index, layer) / self._size
            if self._by_size:
                wider = wider_choices(setting, cost, *widths(member.linear)) if math.isfinite(cost) else []
                self.choices[member.name] = [
                    Choice(member.linear.get_parameter("weight").nbytes, 0.0, None),
                    *wider,
                ]
                continue
            time = group.calls * setting.time(*widths(member.linear), len(layers))
            exact = Choice(group.calls * math.prod(widths(member.linear)), 0.0, None)
            choices = self.choices.setdefault(member.name, [exact])
            if math.isfinite(cost):  # the first int8 setting always counts as quicker than the exact layer
                choices.append(
                    Choice(time if len(choices) > 1 else min(time, 0.9 * exact.expense), cost, setting)
                )

    def price(self) -> None:
        """Fits every layer in its cheapest setting, and finds what its error costs."""
        for group in progress_bar(self._groups, "Fitting", "inputs", self._progress):
            if not group.is_measured:
                reason = "the budget's inputs do not show what its error would cost"
                self._left |= {member.name: reason for member in group.members}
                continue
            for setting, layers in self._fit(group, _first_setting(group.members[0])):
                self._price(group, setting, layers)
                self._keep(group, setting, layers)
        self._groups = [group for group in self._groups if group.is_measured]

    def _keep(self, group: Sensitivity, setting: Setting, layers: Sequence[Replacement]) -> None:
        self._layers |= {
            (member.name, setting): layer for member, layer in zip(group.members, layers, strict=True)
        }

    def _explore(self) -> None:
        """Measures finer settings for the layers with the most cost for their time. Others would not win."""
        sums = {}
        for group in self._groups:
            quickest = [self.choices[member.name][-1] for member in group.members]
            sums[group] = sum(each.expense for each in quickest), sum(each.cost for each in quickest)
        remaining, chosen = _EXPLORED_SHARE * sum(cost for _, cost in sums.values()), []
        for group in sorted(sums, key=lambda group: -sums[group][1] / sums[group][0]):
            if remaining > 0:
                chosen.append(group)
            remaining -= sums[group][1]
        for group in progress_bar(chosen, "Refining", "inputs", self._progress):
            first = group.members[0]
            for setting, layers in self._fit(
                group, *finer_settings(_first_setting(first).rank, widths(first.linear)[0])
            ):
                self._price(group, setting, layers)

    def layers(self, plan: dict[str, Choice]) -> dict[str, Replacement]:
        """The plan's layers. Those with finer settings were never fitted, or were freed after measuring."""
        for group in progress_bar(self._groups, "Refitting", "inputs", self._progress and None):
            wanted = [(member.name, plan[member.name].setting) for member in group.members]
            if missing := {
                setting for name, setting in wanted if setting and (name, setting) not in self._layers
            }:
                for setting, layers in self._fit(group, *missing):
                    self._keep(group, setting, layers)
        return {name: self._layers[name, choice.setting] for name, choice in plan.items() if choice.setting}

    def check(self, plan: dict[str, Choice]) -> tuple[float, float]:
        """The finished model's cost on the pieces that were not fitted, without a margin and with one."""
        if not (layers := self.layers(plan)):
            return 0.0, 0.0
        with self.runner.patched(layers | self._tables.rounded(layers)[0], self._config):
            return self._checks.judge(self.runner, self._progress)

    def tighten(self, allowed: float) -> tuple[dict[str, Choice], float]:
        """The cheapest plan tried that stays under `allowed`, and its cost."""
        best, tried = (cheapest(self.choices, 0), 0.0), []
        plan, explored = cheapest(self.choices, math.inf), self._by_size
        for trial in range(_MOST_TRIALS):
            cost, found = self.check(plan)
            tried.append(plan)
            predicted = sum(choice.cost for choice in plan.values())
            if found <= allowed and _expense(plan) < _expense(best[0]):
                best = plan, cost
            if found <= allowed and (trial == 0 or found >= _CLOSE_ENOUGH * allowed):
                break
            if not explored:
                self._explore()
                explored = True
            # Aim lower after each miss: some cost may come from 16-bit rounding, which no setting reduces.
            aim = _AIM ** (1 + trial * trial * (found > allowed))
            plan = cheapest(self.choices, predicted * aim * allowed / found if found else 0)
            if plan in tried or _expense(plan) >= _expense(best[0]):
                break
        return best

    def replacements(
        self, plan: dict[str, Choice], measured: float, budget: str, source: str
    ) -> Replacements:
        layers, error = self.layers(plan), self.runner.error
        left = self._left | {name: f"exact, to meet {budget}" for name in plan if name not in layers}
        if not layers:
            is_short = any(each.dtype in SHORT_FLOATS for each in self.runner.model.parameters())
            hint = ". It is measured against float32, and 16-bit rounding counts: load the model in float32"
            return Replacements(
                {}, left, [], complaint=f"only the exact model meets {budget}{hint * is_short}"
            )
        total = sum(choice.cost for choice in plan.values())
        for name, layer in layers.items():
            set_mark(layer, "" if plan[name].setting.bounded else "wide codes")  # type: ignore[union-attr]
            set_share(layer, plan[name].cost / total if total else 1 / len(layers))
        where = f"{self._checks.rows:,} rows of {source} that were not fitted"
        note = f"Budget {budget}: {error.shown(measured)}, on {where}."
        return Replacements(layers, left, [note], {error.name: measured})


def _first_setting(candidate: Candidate) -> Setting:
    inputs, outputs = widths(candidate.linear)
    rank = candidate.settings.components(inputs, outputs if candidate.is_conv else None)
    return Setting(rank, True, candidate.settings.bits)


def _expense(plan: dict[str, Choice]) -> float:
    return sum(choice.expense for choice in plan.values())
