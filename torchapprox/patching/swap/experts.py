"""How a mixture of experts holds its stacked weights, and computes once each expert has its own layers."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchapprox.compat.transformers_internals import (
    activate_expert,
    has_standard_experts,
    mark_initialized,
    normalize_expert,
)
from torchapprox.patching.structure import is_llama4_experts_forward
from torchapprox.patching.swap.unstacked import Unstacked


@mark_initialized  # transformers' initialisers take it for that parameter
class ExpertStack(nn.ModuleList):
    """The list of layers that replaces one (experts, out, in) parameter."""


class UnstackedExperts(Unstacked):
    """Its `forward` computes what transformers' `use_experts_implementation` specifies."""

    @staticmethod
    def stack_names(module: Any) -> tuple[str, ...]:
        return "gate_up_proj" if _layout(module).has_gate else "up_proj", "down_proj"

    @staticmethod
    def stack_shape(module: Any, layers: Sequence[Any]) -> tuple[int, ...]:
        outputs, inputs = layers[0].weight.shape
        return len(layers), *((inputs, outputs) if _layout(module).is_transposed else (outputs, inputs))

    @staticmethod
    def matrices(module: Any, name: str, stack: Tensor) -> Tensor:
        return stack.mT if _layout(module).is_transposed else stack

    @staticmethod
    def children_for(name: str, layers: list[nn.Module]) -> dict[str, nn.Module]:
        stack = ExpertStack(layers)
        stack.training = layers[0].training
        return {name: stack}

    @staticmethod
    def in_order(names: Sequence[str]) -> list[str]:
        return sorted(names, key=lambda name: ("down" in name, name))

    def layers_of(self, name: str) -> list[Any]:
        return list(getattr(self, name))

    def forward(self: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor) -> Tensor:
        """Takes (tokens, width) rows, and each token's experts and their weights, both (tokens, k)."""
        first, second = self.stack_names(self)
        choices, weights = top_k_index.flatten(), top_k_weights.flatten()
        experts = torch.arange(len(self._modules[first]) + 1, device=choices.device)
        ordered, slots = choices.sort(stable=True)
        counts = torch.searchsorted(ordered, experts.to(ordered.dtype)).diff().tolist()
        total = torch.zeros_like(hidden_states, dtype=torch.promote_types(hidden_states.dtype, torch.float32))
        # An index past the last expert means no expert.
        for expert, own in enumerate(slots.split([*counts, len(slots) - sum(counts)])[:-1]):
            if not torch.compiler.is_compiling() and not len(own):
                continue
            tokens = own // top_k_index.shape[-1]
            rows = self._project(first, expert, hidden_states.index_select(0, tokens))
            rows = self._project(second, expert, activate_expert(self, rows))
            rows = normalize_expert(self, rows, choices[own])
            total.index_add_(0, tokens, (rows * weights[own, None]).to(total.dtype))
        return total.to(hidden_states.dtype)

    def _project(self, name: str, expert: int, rows: Tensor) -> Tensor:
        rows = getattr(self, name)[expert](rows)
        return rows + getattr(self, f"{name}_bias")[expert] if self.has_bias else rows

    def __reduce_ex__(self, protocol: Any) -> Any:
        return new_unstacked, (self.stacked_class,), self.__getstate__()


class _UnstackedLlama4(UnstackedExperts):
    """Llama 4 gives every token to every expert, as a row of zeros where the router chose another."""

    has_gate, has_bias, is_transposed = True, False, True

    def forward(self: Any, hidden_states: Tensor) -> Tensor:  # type: ignore[override]
        """Takes (experts · tokens, width) rows. With no bias, zeros give zeros, so they are skipped."""
        blocks = hidden_states.reshape(len(self.down_proj), -1, hidden_states.shape[-1])
        outputs = []
        for block, gate_up, down in zip(blocks, self.gate_up_proj, self.down_proj, strict=True):
            tokens, output = block.any(-1).nonzero().flatten(), torch.zeros_like(block)
            if torch.compiler.is_compiling() or len(tokens):
                gate, up = gate_up(block.index_select(0, tokens)).chunk(2, dim=-1)
                output.index_copy_(0, tokens, down(up * self.act_fn(gate)).to(output.dtype))
            outputs.append(output)
        return torch.cat(outputs)


def are_stacked_experts(module: nn.Module) -> bool:
    return has_standard_experts(module) or is_llama4_experts_forward(type(module).forward)


@functools.cache
def unstacked_experts(stacked: Any) -> Any:
    mixin = _UnstackedLlama4 if is_llama4_experts_forward(stacked.forward) else UnstackedExperts
    return type(stacked.__name__, (mixin, stacked), {"stacked_class": stacked})


def new_unstacked(stacked: type) -> nn.Module:
    """Creates an empty instance when unpickling, since a pickle cannot name a class made at run time."""
    return object.__new__(unstacked_experts(stacked))


def _layout(experts: Any) -> Any:
    """What has the experts' `has_gate` and `is_transposed`. Llama 4's own class does not state them."""
    return experts if hasattr(experts, "has_gate") else _UnstackedLlama4
