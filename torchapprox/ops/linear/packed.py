"""Weights of four or five bits, in plain torch. csrc/kernels/linear/packed.h is the native side of this.

A code stands for an int8 level. Which one depends on the two codes before it, so the levels form a trellis
(Marcellin and Fischer, 1990): a code of b bits reaches 2^(b+1) levels. Choosing all the codes together leaves
a third less squared error than the best table of 2^b levels does.

Inputs 4s + j of one channel, for s = 0, 1, ..., form one sequence. Codes before its start count as 0.

    place = code[s] ^ (code[s - 2] & _CARRIED[bits])
    level = LEVELS[bits][place], or -1 minus that if the top bit of code[s - 1] is clear

Packed codes are (panels, padded / 32, bits, 64) bytes. As in the int8 layout, byte 4c + j of a line belongs
to channel c. Line t holds the low four bits of steps 2t and 2t + 1, the earlier in its low half. A fifth line
holds the top bits of all eight steps, the earliest highest.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

RUN = 32  # inputs that are packed together
# The tables were tuned on Gaussian values of these standard deviations. No level passes 38 in size, so any
# codes keep the bounds that 16-bit sums need.
DEVIATIONS = {4: 12.5, 5: 10.5}
LEVELS = {
    4: (-38, -19, -11, -5, 0, 6, 12, 21, -26, -15, -8, -2, 3, 9, 16, 30),
    5: (
        *(-38, -23, -17, -13, -9, -6, -4, -2, 0, 2, 4, 7, 9, 13, 17, 24),
        *(-28, -19, -15, -11, -7, -5, -3, -1, 1, 3, 5, 8, 11, 15, 20, 31),
    ),
}

_CARRIED = {4: 0b1111, 5: 0b10000}
_STEPS = RUN // 4
_FINENESS, _LARGEST_VALUE = 16, 64  # the search takes values in sixteenths, so that its arithmetic is exact
_UNREACHED = 1 << 28


def _codes(packed: Tensor) -> Tensor:
    """(panels, runs, bits, 64) -> (panels, steps, 64)"""
    nibbles = packed[:, :, :4]
    codes = torch.stack([nibbles & 15, nibbles >> 4], 3).flatten(2, 3)
    if packed.shape[2] == 5:
        codes = codes | torch.stack([(packed[:, :, 4] >> (7 - s) & 1) << 4 for s in range(_STEPS)], 2)
    return codes.flatten(1, 2)


def _packed(codes: Tensor, bits: int) -> Tensor:
    """The inverse of `_codes`."""
    codes = codes.to(torch.uint8).unflatten(1, (-1, _STEPS))
    lines = [codes[:, :, 0::2] & 15 | codes[:, :, 1::2] << 4]
    if bits == 5:
        tops = torch.stack([codes[:, :, s] >> 4 << (7 - s) for s in range(_STEPS)], 2)
        lines.append(tops.sum(2, keepdim=True, dtype=torch.uint8))
    return torch.cat(lines, 2)


def levels_of(packed: Tensor) -> Tensor:
    """The levels that packed codes stand for, in the int8 layout: (panels, padded / 4, 16, 4)."""
    bits, codes = int(packed.shape[2]), F.pad(_codes(packed), (0, 0, 2, 0))
    table = torch.tensor(LEVELS[bits], dtype=torch.int8, device=packed.device)
    levels = table[(codes[:, 2:] ^ codes[:, :-2] & _CARRIED[bits]).int()]
    return torch.where(codes[:, 1:-1] >> (bits - 1) > 0, levels, ~levels).unflatten(2, (16, 4))


def round_runs(values: Tensor, packed: Tensor, first: int) -> Tensor:
    """Fills `packed`, from its run `first` on, with the codes nearest to (panels · 16, runs · 32) values.

    It is the Viterbi algorithm. A state is the top bits of the last two codes. Returns the codes' levels.
    """
    panels, bits, end = len(packed), packed.shape[2], first + values.shape[1] // RUN
    sequences = values.reshape(panels, 16, -1, 4).permute(2, 0, 1, 3).flatten(2)
    fine = (sequences.clamp(-_LARGEST_VALUE, _LARGEST_VALUE) * _FINENESS).round().int()
    start = max(first - 1, 0)
    known = _codes(packed[:, start:first] if first else torch.zeros_like(packed[:, :1]))
    codes = list(known[:, -2:].long().unbind(1))

    plain = torch.tensor(LEVELS[bits], dtype=torch.int32, device=values.device)
    levels = torch.stack([~plain, plain])
    states = torch.arange(4, device=values.device)
    state = 2 * (codes[0] >> (bits - 1)) + (codes[1] >> (bits - 1))
    costs, decisions = (states != state[..., None]) * _UNREACHED, []
    for step in fine:
        distances = levels * (_FINENESS * levels - 2 * step[..., None, None])
        nearest, places = distances.view(*step.shape, 4, -1).min(-1)
        clear = costs[..., states // 2] + nearest
        set_ = costs[..., 2 + states // 2] + nearest[..., states ^ 1]
        costs = torch.minimum(clear, set_)
        costs = costs - costs[..., :1]
        decisions.append((set_ < clear, places.to(torch.uint8)))

    state, path = costs.argmin(-1, keepdim=True), []
    for from_set, places in reversed(decisions):
        older = from_set.gather(-1, state).long()
        subset = state ^ older
        path.append((places.gather(-1, subset) + ((subset & 1) << (bits - 1)))[..., 0])
        state = 2 * older + state // 2
    for place in reversed(path):
        codes.append(place ^ codes[-2] & _CARRIED[bits])
    packed[:, first:end] = _packed(torch.stack(codes[2:], 1), bits)
    found = levels_of(packed[:, start:end])[:, (first - start) * _STEPS :]
    return found.transpose(1, 2).reshape(values.shape).float()
