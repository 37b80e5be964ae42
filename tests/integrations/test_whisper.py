"""Whisper times its words on native blocks."""

import numpy as np
import pytest
import torch
from block_families import inputs, on_modules, patched
from hypothesis import given
from hypothesis import strategies as st
from transformers.models.whisper import generation_whisper

import torchapprox as ta
from torchapprox.blocks.run import callers
from torchapprox.integrations.whisper import warp_time
from torchapprox.ops.runtime import native


@given(
    tokens=st.integers(1, 9), frames=st.integers(1, 12), seed=st.integers(0, 99), kind=st.sampled_from("rtn")
)
def test_the_path_is_transformers_own_through_ties_and_nans(tokens, frames, seed, kind):
    matrix = np.random.default_rng(seed).normal(size=(tokens, frames))
    matrix = {"r": matrix, "t": matrix.round(), "n": np.where(matrix > 1, np.nan, matrix)}[kind]
    with callers.saying(callers.aligning, True):
        found = warp_time(None, matrix)
    np.testing.assert_array_equal(found, generation_whisper._dynamic_time_warping(matrix))


@pytest.mark.skipif(native.kernel_name() == native.REFERENCE, reason="there is no native kernel")
@pytest.mark.parametrize("beams", [1, 2])
def test_words_are_timed_from_the_weights_that_the_modules_give(beams):
    model, results = patched("whisper"), []
    model.generation_config.alignment_heads = [[0, 1], [1, 2]]
    model.generation_config.no_timestamps_token_id = 319
    options = {
        "return_token_timestamps": True,
        "return_segments": True,
        "max_new_tokens": 6,
        "num_beams": beams,
    }
    options |= {
        "input_features": inputs("whisper")["input_features"],
        "attention_mask": torch.ones(2, 48).long(),
    }
    results = [each.generate(**options) for each in (model, on_modules(model))]
    calls = ta.report(model).calls
    assert calls.native_pass == calls.total
    found, wanted = (each["segments"][1][0]["result"]["cross_attentions"][0][1] for each in results)
    torch.testing.assert_close(found, wanted, atol=0.01, rtol=0)
    found, wanted = (each["token_timestamps"] for each in results)
    assert wanted.any() and ((found - wanted).abs() <= 0.04).float().mean() > 0.9
    # Whoever asks for the weights gets the encoder's too.
    assert (
        len(
            model.generate(**options, output_attentions=True)["segments"][0][0]["result"][
                "encoder_attentions"
            ]
        )
        == 2
    )
