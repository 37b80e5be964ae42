"""Estimates, from one backward pass, what an error in each layer would cost the whole model.

Let g be `ModelError.gradient`, propagated back to a layer's output. An error δ there costs E[(g·δ)²], and the
layers' costs add up. For each row only the norm of g is kept. The directions of g are pooled in a sketch,
which makes the estimate steady enough to choose between two roundings of one layer.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.nn import RowStatistics
from torchapprox.nn.building import source_weight
from torchapprox.nn.fitting.statistics import HELD_OUT_ROWS
from torchapprox.nn.patches import input_rows, output_rows
from torchapprox.nn.replacement import Replacement
from torchapprox.patching.budget.inputs import TRIAL, VARIED, Piece
from torchapprox.patching.budget.metrics import Divergence
from torchapprox.patching.budget.running import Runner
from torchapprox.patching.progress import Progress, progress_bar
from torchapprox.patching.select.selection import Candidate
from torchapprox.patching.structure import widths
from torchapprox.patching.swap.edits import assign

_GRADIENT_ROWS = 96
_PRINCIPAL_ROWS = 512
_ROWS_SHARE, _FEWEST_BYTES = 0.15, 320 << 20  # memory for kept rows, relative to the float32 model
_MOST_TRIAL_ROWS = 512
_ROWS_AT_ONCE = 128
_GENERIC_WEIGHT = 0.25  # of plain calibration's rows, which stop the fit favouring one kind of text
_DAMPING = 0.7


@dataclass
class _Rows:
    values: list[Tensor] = field(default_factory=list)  # (rows, in), bfloat16
    weights: list[Tensor] = field(default_factory=list)  # (rows, members): ‖g‖² / probability of being kept

    def joined(self) -> tuple[Tensor, Tensor]:
        return torch.cat(self.values).float(), torch.cat(self.weights)


class Sensitivity:
    """The input rows and output gradients of a group of layers that read the same input."""

    def __init__(self, members: list[Candidate], by_logits: bool) -> None:
        self.members = members
        # An output head's cost depends on which logits are wrong, so its KL is computed directly.
        self._by_logits = by_logits
        self.calls = 0  # rows seen, whether kept or not
        self._fitted, self._trial = _Rows(), _Rows()
        self._energies = torch.zeros(len(members), dtype=torch.float64, device="cpu")
        self._sketches = [
            torch.zeros(
                _GRADIENT_ROWS, 0 if by_logits else widths(each.linear)[1], dtype=torch.float32, device="cpu"
            )
            for each in members
        ]
        # By its id: an input, which keeps that id taken, its rows and their weights.
        self._pending: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    @property
    def is_measured(self) -> bool:
        return bool(self._fitted.values or self._trial.values)

    def watch(self, member: int, values: Tensor, generator: torch.Generator) -> Any:
        """Notes one call of a member. Returns the hook that receives the gradient at its output."""
        if id(values) not in self._pending:
            rows = input_rows(self.members[member].linear, values.detach())
            weights = torch.zeros(len(rows), len(self.members), dtype=torch.float32, device="cpu")
            self._pending[id(values)] = values, rows, weights
        _, rows, weights = self._pending[id(values)]
        # Skip rows of zeros, such as padding. They have no error, yet a norm layer makes their gradient huge.
        return partial(self._take, member, weights, rows.any(1, keepdim=True).cpu(), generator)

    def _take(
        self, member: int, weights: Tensor, has_error: Tensor, generator: torch.Generator, gradient: Tensor
    ) -> None:
        gradient = output_rows(self.members[member].linear, gradient.detach())
        gradient = gradient.to("cpu", torch.float32).where(has_error, 0)
        if self._by_logits:
            weights[:, member] = gradient.any(1)
            return
        gradient = gradient.nan_to_num(0, 0, 0)
        weights[:, member] += gradient.square().sum(1)
        places = torch.randint(_GRADIENT_ROWS, (len(weights),), generator=generator, device="cpu")
        signs = torch.randint(2, (len(weights), 1), generator=generator, device="cpu") * 2 - 1
        self._sketches[member].index_add_(0, places, gradient * signs)

    @property
    def pending_bytes(self) -> int:
        """The memory that keeping every row of the current piece would take."""
        return sum(2 * rows.numel() for _, rows, _ in self._pending.values())

    def keep(self, share: float, for_trial: bool, generator: torch.Generator) -> None:
        """Finishes a piece: keeps about `share` of its rows, preferring those with large gradients."""
        for _, values, weights in self._pending.values():
            values = values.to("cpu", torch.bfloat16)
            weights[~values.abs().amax(1).isfinite()] = 0
            self.calls += len(weights)
            self._energies += weights.sum(0)
            lengths = weights.sum(1).sqrt()
            chances = (lengths * (share / lengths.mean())).clamp(max=1) if share < 1 else lengths.sign()
            kept = torch.rand(len(lengths), generator=generator, device="cpu") < chances
            if kept.any():
                rows = self._trial if for_trial else self._fitted
                rows.values.append(values[kept])
                rows.weights.append(weights[kept] / chances[kept, None])
        self._pending.clear()

    def statistics(self, generic: RowStatistics | None) -> RowStatistics:
        """Statistics for fitting: the kept rows weighted by importance, plus the `generic` calibration."""
        rows, weights = (self._fitted if self._fitted.values else self._trial).joined()
        found = RowStatistics(rows.shape[1], self.members[0].settings.seed)
        found.damping = _DAMPING
        if self._fitted.values and self._trial.values:
            trial = torch.cat(self._trial.values)
            found.held_out = trial[:: -(-len(trial) // HELD_OUT_ROWS)].float()
        importance = weights.sum(1, keepdim=True).sqrt()  # with ‖g‖² itself, a few rows would dominate
        rows *= (importance / importance.mean()).sqrt()
        found.count, found.energy = len(rows), rows.norm(dim=0).double().square()
        found.sketch = _principal(rows, found.seed)
        if generic is not None and generic.count:
            scale = _GENERIC_WEIGHT * found.count / generic.count
            found.energy += generic.energy * scale
            found.sketch = torch.cat([found.sketch, generic.sketch * scale**0.5])
        if not self._by_logits:
            found.gradients = self._sketches
        return found

    def cost(self, member: int, layer: Replacement) -> float:
        """The cost, summed over all pieces, of putting `layer` in place of that member."""
        rows, weights = (self._trial if self._trial.values else self._fitted).joined()
        step = -(-len(rows) // _MOST_TRIAL_ROWS) if self._by_logits else 1
        rows, weights = rows[::step], weights[::step, member]
        source: Any = self.members[member].linear
        weight, is_conv = source_weight(source).float(), self.members[member].is_conv
        bias = None if source.bias is None else source.bias.detach().float()
        sketch, summed = self._sketches[member].to(weight), 0.0
        for some, their_weights in zip(rows.split(_ROWS_AT_ONCE), weights.split(_ROWS_AT_ONCE), strict=True):
            some = some.to(weight)
            ours = layer._scheme.apply(some, layer._state(), bias) if is_conv else layer.forward(some)
            exact = nn.functional.linear(some, weight, bias)
            if self._by_logits:
                error = Divergence()
                remembered = error.remember(exact, torch.Generator().manual_seed(0))
                summed += error.summed(ours, *remembered) * float(their_weights.mean())
            else:
                along = ((ours - exact) @ sketch.T / sketch.norm().clamp(min=1e-30)).square().sum(1)
                summed += float(along.cpu() @ their_weights)
        return summed * float(self._energies[member]) / max(float(weights.sum()), 1e-30)


def _principal(rows: Tensor, seed: int) -> Tensor:
    """Compresses the rows to a few with nearly the same second moments."""
    if len(rows) <= _PRINCIPAL_ROWS:
        return rows
    generator = torch.Generator().manual_seed(seed)
    directions = torch.randn(
        rows.shape[1], _PRINCIPAL_ROWS, generator=generator, dtype=rows.dtype, device="cpu"
    )
    levels = rows.norm(dim=0)
    # Scale large channels down, or they would dominate.
    directions /= levels.clamp(min=float(levels.median()) + 1e-30)[:, None]
    return torch.linalg.qr(rows @ directions).Q.T @ rows


def measure(
    runner: Runner, groups: list[Sensitivity], pieces: list[Piece], seed: int, progress: Progress
) -> float:
    """Fills `groups`, and returns the size to divide their costs by. Call it inside `runner.exact()`."""
    generator, size = torch.Generator().manual_seed(seed), 0.0
    allowed = max(_FEWEST_BYTES, _ROWS_SHARE * 4 * sum(map(torch.numel, runner.model.parameters())))
    # This zero is added to layer outputs. Differentiating by it reaches every layer and sets no `.grad`.
    anchor = torch.zeros((), device="cpu", requires_grad=True)

    def watch(
        group: Sensitivity, member: int, layer: nn.Module, args: Any, kwargs: Any, output: Tensor
    ) -> Tensor:
        take = group.watch(member, args[0] if args else next(iter(kwargs.values())), generator)
        output = output if output.requires_grad else output + anchor
        if output.requires_grad:
            output.register_hook(take)
        else:  # the model disables gradients itself, so use the layer's relative error instead
            take(
                torch.randn(output.shape, generator=generator, device="cpu")
                / output.norm().cpu().clamp(min=1e-30)
            )
        return output

    with ExitStack() as hooks:
        for module in runner.model.modules():
            if isinstance(module, nn.TransformerEncoder):  # its packed batches take no gradient
                assign(vars(module), "use_nested_tensor", False, hooks)
        for group in groups:
            for member, candidate in enumerate(group.members):
                hook = partial(watch, group, member)
                hooks.enter_context(
                    candidate.linear.register_forward_hook(hook, with_kwargs=True, prepend=True)
                )
        for piece in progress_bar(pieces, "Measuring", "pieces", progress):
            with torch.enable_grad():
                rows = runner.rows(piece.batch)
            if not math.isfinite(added := runner.error.size(rows.detach())) and piece.kind == VARIED:
                rows, added = rows.detach(), 0.0  # the model may not be defined there
            size += added
            if rows.requires_grad:
                torch.autograd.grad(
                    rows, anchor, runner.error.gradient(rows.detach(), generator), allow_unused=True
                )
            del rows
            held = sum(group.pending_bytes for group in groups)
            share = allowed * piece.rows / sum(each.rows for each in pieces) / max(held, 1)
            for group in groups:
                group.keep(share, piece.role == TRIAL, generator)
    return size
