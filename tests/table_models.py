"""Pairs of a dense model and its patched copy, small enough to be copied for every test."""

import copy
import functools
import zlib
from contextlib import contextmanager
from unittest import mock

import torch
from kit import Kit

import torchapprox as ta

# Bounds on the patch's error in the logits. A head that has lost its table is off by 1.4.
LARGEST_ERROR = {4: 0.25, 8: 0.05}


@contextmanager
def small_vocabularies():
    """Has `patch` treat 320 tokens as it treats a real vocabulary."""
    with (
        mock.patch("torchapprox.patching.tables._FEWEST_ROWS", 320),
        mock.patch("torchapprox.nn.head._SMALLEST_VOCABULARY", 320),
    ):
        yield


@functools.cache
def _dense(kind, tied):
    return Kit().model(kind, tie_word_embeddings=tied)


@functools.cache
def _patched(kind, tied, bits, embeddings):
    dense = _dense(kind, tied)
    with small_vocabularies():
        config = ta.ApproxConfig(bits=bits, embeddings=embeddings)
        inputs = {"decoder_input_ids": Kit.tokens(8, 40, 1)} if dense.config.is_encoder_decoder else {}
        patched = ta.patch(copy.deepcopy(dense), config, [{"input_ids": Kit.tokens(8, 40, 2), **inputs}])
    assert isinstance(patched.get_output_embeddings(), ta.ApproxLinear)
    assert ("weight" not in dict(patched.get_input_embeddings().named_parameters())) == embeddings
    return patched


def dense_model(kind="llama", tied=True):
    return copy.deepcopy(_dense(kind, tied))


def patched_model(kind="llama", tied=True, bits=4, embeddings=True):
    return copy.deepcopy(_patched(kind, tied, bits, embeddings))


def logits(model):
    tokens = Kit.tokens(1, 12) % 300
    decoder = {"decoder_input_ids": tokens.flip(1)} if model.config.is_encoder_decoder else {}
    with torch.no_grad():
        return model(input_ids=tokens, **decoder).logits


def values(shape, seed):
    """Random weights of the usual size. `seed` is anything with a repeatable `repr`."""
    generator = torch.Generator().manual_seed(zlib.crc32(repr(seed).encode()))
    return 0.02 * torch.randn(tuple(shape), generator=generator)


def trainable(model):
    return {name: each.shape for name, each in model.named_parameters() if each.requires_grad}


def train_adapter(model, seed=0):
    """Gives an adapter's parameters values that depend only on their names, as if it had been trained."""
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if parameter.requires_grad:
                parameter.copy_(values(parameter.shape, (name, seed)) * (4 if "lora_" in name else 1))
    return model.eval()


def name_of(model, module):
    return next(name for name, each in model.named_modules() if each is module)
