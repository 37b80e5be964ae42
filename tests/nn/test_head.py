import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoModelForCausalLM

import torchapprox as ta
from torchapprox.ops.linear.likeliest import refine

VOCABULARY = 8200


def errors_by_place(layer, weight, rows):
    """The root mean square error of each row's 32 largest logits, and of all of them."""
    exact = rows.double() @ weight.double().T
    gaps = layer(rows).double() - exact
    return gaps.gather(1, exact.topk(32).indices).square().mean().sqrt(), gaps.square().mean().sqrt()


@pytest.mark.parametrize("tied", [True, False])
def test_a_head_is_exact_where_the_probability_is_and_stays_so_once_saved(kit, native_kernel, tied, tmp_path):
    exact = kit.model("llama", vocab_size=VOCABULARY, tie_word_embeddings=tied)
    model, rows = ta.patch(copy.deepcopy(exact)), torch.randn(9, 256)
    likely, overall = errors_by_place(model.lm_head, exact.lm_head.weight, rows)
    # A second term mends the weight's rounding, which is two thirds of the variance, and not the row's.
    assert likely < overall * (0.001 if tied else 0.7)
    assert torch.equal(model.lm_head(rows[3:4]), model.lm_head(rows)[3:4])
    model.save_pretrained(tmp_path)
    assert torch.equal(AutoModelForCausalLM.from_pretrained(tmp_path).lm_head(rows), model.lm_head(rows))

    with_gradient = model.lm_head(rows.requires_grad_())
    assert kit.error(with_gradient, model.lm_head(rows.detach())) < 1e-6
    (gradient,) = torch.autograd.grad(with_gradient.square().sum(), rows)
    assert kit.error(gradient, 2 * exact.lm_head(rows) @ exact.lm_head.weight) < 0.03


@given(
    st.integers(0, 5),
    st.integers(1, 100),
    st.integers(1, 300),
    st.sampled_from([torch.float32, torch.bfloat16, torch.float16]),
    st.booleans(),
)
def test_only_the_largest_logits_change(kernel, count, width, vocabulary, dtype, strided):
    rows = torch.randn(count, 2 * width).to(dtype)[:, :: 1 + strided][:, :width]
    weight, bias = torch.randn(vocabulary, width).to(dtype), torch.randn(vocabulary).to(dtype)
    logits = (torch.rand(count, vocabulary).argsort(1) - 150).to(dtype)  # no two are equal, in any dtype
    chosen = logits >= vocabulary - 150 - min(7, vocabulary)
    expected = torch.where(chosen, rows.double() @ weight.double().T + bias, logits)
    found = refine(logits.clone(), rows, min(7, vocabulary), weight, bias=bias)
    torch.testing.assert_close(found.double(), expected, rtol=torch.finfo(dtype).eps, atol=1e-4)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="do not fit together"):
        refine(torch.zeros(2, 10), torch.zeros(2, 4), 3, torch.zeros(9, 4))
