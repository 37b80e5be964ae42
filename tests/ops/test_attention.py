import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchapprox.ops.transformer.attention import attention, supports

MASKS = ["none", "causal", "local", "cache", "padding", "random", "additive", "lowest", "padding+local"]


def operands(batch, heads, key_heads, queries, keys, size, value_size):
    """Laid out as models make them: heads side by side in each token's row."""
    shapes = [(queries, heads, size), (keys, key_heads, size), (keys, key_heads, value_size)]
    return [torch.randn(batch, *shape).transpose(1, 2) for shape in shapes]


def make_mask(kind, batch, heads, queries, keys):
    """The kernel's arguments, and the same mask as float64 terms."""
    distance = torch.arange(keys) - torch.arange(queries)[:, None]
    seen, arguments = torch.ones(batch, heads, queries, keys, dtype=torch.bool), {}
    if kind in ("causal", "local", "cache", "padding+local"):
        arguments["diagonal"] = 0 if kind == "causal" else keys - queries
        seen &= distance <= arguments["diagonal"]
    if "local" in kind:
        arguments["mask"] = (distance > arguments["diagonal"] - 37)[None, None]
    if "padding" in kind:
        unpadded = torch.arange(keys) >= torch.randint(keys, (batch, 1, 1, 1))
        arguments["mask"] = unpadded & arguments.get("mask", True)
    if kind == "random":
        arguments["mask"] = torch.rand(batch, heads, queries, keys) < 0.3
    seen &= arguments.get("mask", True)
    terms = torch.zeros(seen.shape).masked_fill(~seen, -torch.inf)
    if kind == "additive":
        terms = arguments["mask"] = torch.randn(seen.shape).masked_fill(distance > 3, -torch.inf)
    if kind == "lowest":
        terms = arguments["mask"] = terms.masked_fill(distance > 0, torch.finfo().min)[:, :1]
    return arguments, terms.double()


def float64_attention(query, key, value, terms):
    key, value = (t.double().repeat_interleave(query.shape[1] // t.shape[1], 1) for t in (key, value))
    weights = (query.double() @ key.mT / query.shape[-1] ** 0.5 + terms).softmax(-1).nan_to_num(0)
    return (weights @ value).transpose(1, 2)


def check(kind, batch, heads, key_heads, queries, keys, size, value_size):
    query, key, value = operands(batch, heads, key_heads, queries, keys, size, value_size)
    arguments, terms = make_mask(kind, batch, heads, queries, keys)
    found = attention(query, key, value, **arguments)
    torch.testing.assert_close(found.double(), float64_attention(query, key, value, terms), rtol=0, atol=3e-6)


@pytest.mark.parametrize("kind", MASKS)
@pytest.mark.parametrize(
    "sizes", [(2, 4, 2, 300, 300, 64, 64), (1, 3, 1, 17, 411, 7, 33), (1, 1, 1, 1, 1, 1, 1)]
)
def test_agrees_with_float64(native_kernel, kind, sizes):
    check(kind, *sizes)


@given(
    st.sampled_from(MASKS), st.integers(1, 130), st.integers(1, 210), st.integers(1, 80), st.integers(1, 80)
)
def test_any_size(native_kernel, kind, queries, keys, size, value_size):
    check(kind, 2, 2, 1, queries, keys, size, value_size)


def test_later_keys_leave_earlier_rows_bit_for_bit(native_kernel):
    query, key, value = operands(1, 2, 2, 200, 200, 64, 64)
    before = attention(query, key, value, diagonal=0)
    for tensor in (query, key, value):
        tensor[:, :, 101:] *= 50
    assert torch.equal(attention(query, key, value, diagonal=0)[:, :101], before[:, :101])


def test_huge_scores_and_nan(native_kernel):
    query, key, value = operands(1, 1, 1, 40, 40, 16, 16)
    query *= 1e4
    expected = float64_attention(query, key, value, 0)
    query[0, 0, 3, 0] = torch.nan
    found = attention(query, key, value)
    assert found[0, 3].isnan().all()
    torch.testing.assert_close(found[:, 4:].double(), expected[:, 4:], rtol=0, atol=1e-3)


def test_refuses_what_it_cannot_do(native_kernel):
    query, key, value = operands(1, 4, 2, 20, 20, 8, 8)
    assert supports(query, key, value, None)
    for bad in [
        (query.double(), key, value, None),
        (query.clone().requires_grad_(), key, value, None),
        (query[:, :3], key, value, None),
        (query, key[:, :, 1:], value, None),
        (query, key[..., 1:], value, None),
        (query, key, value, torch.ones(1, 1, 20, 19, dtype=torch.bool)),
        (query, key, value, torch.ones(1, 3, 20, 20)),
        (query, key, value, torch.ones(1, 1, 20, 20, dtype=torch.int64)),
    ]:
        with pytest.raises(ValueError, match="attention kernel takes"):
            attention(*bad)
