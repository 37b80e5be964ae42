"""Statistics of a layer's input rows, gathered from a stream in bounded memory."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchapprox.nn.fitting.copies import are_copies, unit_rows
from torchapprox.ops.runtime.precision import without_autocast

SKETCH_ROWS = 256
HELD_OUT_ROWS = 64
_HELD_OUT_SHARE = 1 / 16
_VALUES_AT_ONCE = 1 << 17  # so that their float64 copy stays in cache
_COMPARED_ROWS, _COMPARED_CHANNELS = 384, 128  # of the fitted rows, kept to recognise their copies


class _Sample:
    """The rows with the lowest priorities so far. The order in which they came does not matter."""

    def __init__(self, size: int, width: int) -> None:
        self._size = size
        self.rows = torch.zeros(0, width, dtype=torch.float32, device="cpu")
        self.priorities = torch.zeros(0, dtype=torch.float64, device="cpu")

    def add(self, rows: Tensor, priorities: Tensor) -> None:
        priorities = torch.cat([self.priorities, priorities])
        kept = priorities.argsort(stable=True)[: self._size]
        self.rows, self.priorities = torch.cat([self.rows, rows])[kept], priorities[kept]


class RowStatistics:
    """Each channel's sum of squares, a sketch of the rows, and a held-out sample that is in neither.

    Each row is added, with a random sign, to one row of the sketch, so `sketch.T @ sketch` estimates `rows.T
    @ rows`. Unlike a sample, a sketch cannot miss a rare huge row, such as a text's first token.
    """

    # For each layer that reads these rows, a sketch of the gradients at its output. Only a budget sets it.
    gradients: Sequence[Tensor] = ()
    # How much input is assumed to lie in directions that the sketch misses, relative to the sketch's energy.
    damping = 3.0

    def __init__(self, width: int, seed: int = 0) -> None:
        self.width, self.seed = width, seed
        self.count = 0  # all rows seen, held out or not
        self.energy = torch.zeros(width, dtype=torch.float64, device="cpu")
        self.sketch = torch.zeros(SKETCH_ROWS, width, dtype=torch.float32, device="cpu")
        self._channels = slice(None, None, -(-width // _COMPARED_CHANNELS) or 1)
        self._held = _Sample(HELD_OUT_ROWS, width)
        self._fitted = _Sample(_COMPARED_ROWS, len(range(width)[self._channels]))
        self._batches = 0

    @cached_property
    def held_out(self) -> Tensor:
        """Rows to measure a fit on: those that were held out, except for copies of fitted rows."""
        held = self._held.rows
        if not len(held):
            return held
        with without_autocast(held):
            units = unit_rows(torch.cat([held[:, self._channels], self._fitted.rows]))
            return held[~are_copies(units)[: len(held), len(held) :].any(1)]

    def add(self, rows: Tensor, batch: int | None = None) -> None:
        """Adds (..., width) rows. `batch` is their position in the stream, and seeds the random choices."""
        if rows.dim() == 0 or rows.shape[-1] != self.width:
            raise ValueError(f"calibration rows must be {self.width} wide, not of shape {tuple(rows.shape)}")
        rows = rows.detach().reshape(-1, self.width).cpu()
        if rows.itemsize != 2 or not rows.is_floating_point():  # 16-bit rows are widened a few at a time
            rows = rows.float()
        if not len(rows):
            return
        if not torch.stack(rows.aminmax()).isfinite().all():
            raise ValueError("the calibration rows hold NaN or infinity")
        batch = self._batches if batch is None else batch
        self._batches += 1
        generator = torch.Generator().manual_seed((self.seed * 1_000_003 + batch) % 2**32)
        priorities = torch.rand(len(rows), generator=generator, dtype=torch.float64, device="cpu")
        priorities[0] = 1  # never hold out the first row: a text's first token is unlike the others
        signs = torch.randint(2, (len(rows), 1), generator=generator, device="cpu") * 2 - 1
        places = torch.randperm(max(len(rows), SKETCH_ROWS), generator=generator, device="cpu") % SKETCH_ROWS
        held = priorities < _HELD_OUT_SHARE
        self._held.add(rows[held].float(), priorities[held])
        self._fitted.add(rows[:, self._channels][~held].float(), priorities[~held])
        vars(self).pop("held_out", None)
        with without_autocast(rows):
            for fitted in (~held).nonzero()[:, 0].split(max(1, _VALUES_AT_ONCE // self.width)):
                some = rows.index_select(0, fitted).float()
                self.energy += some.double().square_().sum(0)
                self.sketch.index_add_(0, places[fitted], some.mul_(signs[fitted]))
        self.count += len(rows)

    def merge(self, other: "RowStatistics") -> None:
        """Adds the statistics that another process gathered from the same stream."""
        if other.width != self.width:
            raise ValueError(f"cannot merge statistics of widths {self.width} and {other.width}")
        self.count += other.count
        self.energy += other.energy
        self.sketch += other.sketch
        self._held.add(other._held.rows, other._held.priorities)
        self._fitted.add(other._fitted.rows, other._fitted.priorities)
        vars(self).pop("held_out", None)
