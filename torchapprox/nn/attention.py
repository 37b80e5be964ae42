"""`nn.MultiheadAttention`, computed through four linear layers. torch's own reads the weights directly."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

INPUT_LAYERS = ("q_proj", "k_proj", "v_proj")


def additive_mask(mask: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    """One of torch's masks as what it adds to the scores. A boolean one is true where a key is hidden."""
    if mask is None or mask.is_floating_point():
        return mask
    if mask.dtype is not torch.bool:
        raise AssertionError(f"a mask must be boolean or floating, not {mask.dtype}")  # the type is torch's
    return torch.zeros_like(mask, dtype=dtype).masked_fill_(mask, -torch.inf)


def joined_mask(
    mask: Tensor | None, padding: Tensor | None, shape: tuple[int, int, int, int], dtype: torch.dtype
) -> Tensor | None:
    """An attention mask plus a padding mask, to broadcast to (sequences, heads, queries, keys) scores."""
    sequences, heads, queries, keys = shape
    mask, padding = additive_mask(mask, dtype), additive_mask(padding, dtype)
    if mask is not None:
        if mask.shape not in (fitting := ((queries, keys), (sequences * heads, queries, keys))):
            raise RuntimeError(f"attn_mask has shape {tuple(mask.shape)}, not {fitting[0]} or {fitting[1]}")
        mask = mask[None, None] if mask.dim() == 2 else mask.reshape(shape)
    if padding is None:
        return mask
    if padding.shape != (sequences, keys):
        raise AssertionError(f"key_padding_mask has shape {tuple(padding.shape)}, not {(sequences, keys)}")
    return padding[:, None, None] if mask is None else mask + padding[:, None, None]


class SplitAttention(nn.Module):
    """A mixin for `nn.MultiheadAttention` that has the `INPUT_LAYERS`. Their bias is still `in_proj_bias`."""

    def forward(
        self: Any,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        inputs = query, key, value
        if is_causal and attn_mask is None:
            raise RuntimeError("Need attn_mask if specifying the is_causal hint")
        if query.is_nested:
            if attn_mask is not None or key_padding_mask is not None:
                raise AssertionError("MultiheadAttention takes no mask with a nested tensor")
            return self._attend_to_nested(inputs, need_weights, average_attn_weights)
        if query.dim() not in (2, 3) or not query.dim() == key.dim() == value.dim():
            raise AssertionError("query, key and value must all have two dimensions, or all three")
        if key.shape[:-1] != value.shape[:-1]:
            raise AssertionError(f"the keys, {tuple(key.shape)}, do not fit the values, {tuple(value.shape)}")

        is_batched, is_turned = query.dim() == 3, query.dim() == 3 and not self.batch_first
        heads = []
        for index, (name, rows) in enumerate(zip(INPUT_LAYERS, inputs, strict=True)):
            rows = getattr(self, name)(rows)
            if self.in_proj_bias is not None:
                rows = rows + self.in_proj_bias.chunk(3)[index].to(rows.dtype)
            heads.append(
                self._as_heads(rows.transpose(0, 1) if is_turned else rows if is_batched else rows[None])
            )
        if len(heads[0]) != len(heads[1]):
            raise RuntimeError(f"there are {len(heads[0])} sequences of queries and {len(heads[1])} of keys")
        padding = key_padding_mask if is_batched or key_padding_mask is None else key_padding_mask[None]
        mask = joined_mask(attn_mask, padding, (*heads[0].shape[:3], heads[1].shape[2]), query.dtype)
        # As in torch, the hint replaces the mask where that is quicker.
        is_causal = is_causal and padding is None and not need_weights
        mixed, weights = self._attend(*heads, None if is_causal else mask, is_causal, need_weights)

        if weights is not None:
            weights = weights.mean(1) if average_attn_weights else weights
            weights = weights if is_batched else weights[0]
        rows = (mixed.permute(2, 0, 1, 3) if is_turned else mixed.transpose(1, 2)).flatten(2)
        return self.out_proj(rows if is_batched else rows[0]), weights

    def _as_heads(self: Any, rows: Tensor) -> Tensor:
        """(sequences, tokens, width) -> (sequences, heads, tokens, head size)"""
        return rows.unflatten(2, (self.num_heads, self.head_dim)).transpose(1, 2)

    def _attend(
        self: Any,
        queries: Tensor,
        keys: Tensor,
        values: Tensor,
        mask: Tensor | None,
        is_causal: bool,
        need_weights: bool,
    ) -> tuple[Tensor, Tensor | None]:
        extra = [] if self.bias_k is None else [(self.bias_k, self.bias_v)]
        extra += [(keys.new_zeros(1, 1, self.embed_dim),) * 2] * bool(self.add_zero_attn)
        for pair in extra:  # one more key and value, which every query sees
            keys, values = (
                torch.cat([own, self._as_heads(added.to(own.dtype)).expand(len(own), -1, -1, -1)], 2)
                for own, added in zip((keys, values), pair, strict=True)
            )
            mask = None if mask is None else F.pad(mask, (0, 1))
        dropout = self.dropout if self.training else 0.0
        if not need_weights:
            return F.scaled_dot_product_attention(queries, keys, values, mask, dropout, is_causal), None
        scores = (queries * self.head_dim**-0.5) @ keys.mT
        weights = F.dropout((scores if mask is None else scores + mask.to(scores.dtype)).softmax(-1), dropout)
        return weights @ values, weights

    def _attend_to_nested(
        self, inputs: tuple[Tensor, ...], need_weights: bool, average: bool
    ) -> tuple[Tensor, Tensor | None]:
        """torch's encoder packs a padded batch so. The weights come back padded with zeros."""
        parts = [inputs[0].unbind()]
        parts += [parts[0] if each is inputs[0] else each.unbind() for each in inputs[1:]]
        outputs, weights = zip(
            *(
                SplitAttention.forward(self, query, key, value, None, need_weights, None, average)
                for query, key, value in zip(*parts, strict=True)
            ),
            strict=True,
        )
        padded = torch.nested.as_nested_tensor(list(weights)).to_padded_tensor(0.0) if need_weights else None
        return torch.nested.as_nested_tensor(list(outputs), layout=inputs[0].layout), padded
