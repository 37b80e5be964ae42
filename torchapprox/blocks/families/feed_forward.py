"""The feed-forward block that GPT-2 and GPT-Neo share."""

from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.blocks.activations import OnePass
from torchapprox.blocks.watching import watched
from torchapprox.nn import ApproxLinear


class ActivatedInEpilogue(nn.Module):
    """A feed-forward block whose first layer applies the activation while its output is in cache.

    The block decides on each call, so the layer itself, called directly or hooked, never changes meaning.
    """

    c_fc: Any
    c_proj: Any
    act: Any
    dropout: Any

    def forward(self, hidden_states: Any) -> Tensor:
        first, act = self.c_fc, self.act
        fusable = not torch.is_grad_enabled() and type(first) is ApproxLinear and isinstance(act, OnePass)
        if torch.compiler.is_compiling() or not fusable or watched(first) or watched(act):
            return super().forward(hidden_states)
        return self.dropout(self.c_proj(first.forward_activated(hidden_states, act.kind)))
