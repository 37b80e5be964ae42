"""Weights of four or five bits, in plain torch. csrc/kernels/linear/packed.h is the native side of this.

Inputs 4s + j of one channel, for s = 0, 1, ..., form one sequence. Each code in it stands for an int8 level:

    level[s] = TABLES[bits][code[s]] + code[s - 1] % 16,    with code[-1] = 0

Since a code also shifts the next level, this is a trellis code (Marcellin and Fischer, 1990). Choosing all
of a sequence's codes together leaves a third less squared error than the best plain table does.

Packed codes are (panels, padded / 32, bits, 64) bytes. As in the int8 layout, byte 4c + j of a line belongs
to channel c. The last four lines hold the low four bits of two steps each, the earlier in the low half. With
5 bits, a line before those holds the top bits of all eight steps, the earliest highest.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

RUN = 32  # inputs that are packed together
# The tables were found by simulated annealing, on Gaussian values of these standard deviations. No level
# passes 38 in size, so any codes keep the bounds that 16-bit sums need.
DEVIATIONS = {4: 10.0, 5: 10.0}
TABLES = {
    4: (-13, 5, -24, -9, 9, -5, -18, -1, -32, -11, 2, -15, 16, -3, -21, -7),
    5: (
        *(-22, 1, -17, -8, -11, -28, -13, -2, -10, -12, -20, -1, -3, -9, -7, -16),
        *(-5, -15, 3, 22, 9, -6, 7, -18, -36, 5, -4, -14, 15, -24, 11, 0),
    ),
}

_STEPS = RUN // 4
_FINENESS, _LARGEST_VALUE = 16, 64  # the search takes values in sixteenths, so that its arithmetic is exact
_UNREACHED = 1 << 23


def _codes(packed: Tensor) -> Tensor:
    """(panels, runs, bits, 64) -> (panels, steps, 64)"""
    nibbles = packed[:, :, -4:]
    codes = torch.stack([nibbles & 15, nibbles >> 4], 3).flatten(2, 3)
    if packed.shape[2] == 5:
        codes = codes | torch.stack([(packed[:, :, 0] >> (7 - s) & 1) << 4 for s in range(_STEPS)], 2)
    return codes.flatten(1, 2)


def _packed(codes: Tensor, bits: int) -> Tensor:
    """The inverse of `_codes`."""
    codes = codes.to(torch.uint8).unflatten(1, (-1, _STEPS))
    nibbles = codes[:, :, 0::2] & 15 | codes[:, :, 1::2] << 4
    if bits == 4:
        return nibbles
    tops = torch.stack([codes[:, :, s] >> 4 << (7 - s) for s in range(_STEPS)], 2)
    return torch.cat([tops.sum(2, keepdim=True, dtype=torch.uint8), nibbles], 2)


def levels_of(packed: Tensor) -> Tensor:
    """The levels that packed codes stand for, in the int8 layout: (panels, padded / 4, 16, 4)."""
    table = torch.tensor(TABLES[int(packed.shape[2])], dtype=torch.int8, device=packed.device)
    codes = _codes(packed).to(torch.int8)
    return (table[codes.int()] + F.pad(codes[:, :-1] & 15, (0, 0, 1, 0))).unflatten(2, (16, 4))


def round_runs(values: Tensor, packed: Tensor, first: int) -> Tensor:
    """Fills `packed`, from its run `first` on, with the codes nearest to (panels · 16, runs · 32) values.

    It is the Viterbi algorithm. A state is the low four bits of the last code. Returns the codes' levels.
    """
    panels, bits, end = len(packed), packed.shape[2], first + values.shape[1] // RUN
    sequences = values.reshape(panels, 16, -1, 4).permute(2, 0, 1, 3).flatten(2)
    fine = (sequences.clamp(-_LARGEST_VALUE, _LARGEST_VALUE) * _FINENESS).round().int()
    states = torch.arange(16, dtype=torch.int32, device=values.device)
    state = packed[:, first - 1, -1] >> 4 if first else torch.zeros_like(packed[:, 0, 0])
    # [next state, top bit, state]
    levels = torch.tensor(TABLES[bits], device=values.device).int().view(-1, 16).T[..., None] + states

    costs, decisions = (states != state[..., None]).int() * _UNREACHED, []
    for step in fine:
        distances = levels * (_FINENESS * levels - 2 * step[..., None, None, None])
        costs, came_from = (distances + (costs - costs[..., :1])[..., None, None, :]).flatten(-2).min(-1)
        decisions.append(came_from.to(torch.uint8))

    state, codes = costs.argmin(-1, keepdim=True), []
    for came_from in reversed(decisions):
        tag = came_from.gather(-1, state).long()
        codes.append((state | tag & 16)[..., 0])
        state = tag & 15
    packed[:, first:end] = _packed(torch.stack(codes[::-1], 1), bits)
    start = max(first - 1, 0)
    found = levels_of(packed[:, start:end])[:, (first - start) * _STEPS :]
    return found.transpose(1, 2).reshape(values.shape).float()
