"""Small models, and the measures that the tests of whole models share."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import torch
import transformers

import torchapprox as ta

VOCABULARY = 320

_LLAMA = {
    "hidden_size": 256,
    "intermediate_size": 320,
    "num_hidden_layers": 1,
    "num_attention_heads": 4,
    "num_key_value_heads": 4,
    "max_position_embeddings": 128,
}
_BERT = {"hidden_size": 256, "intermediate_size": 320, "num_hidden_layers": 1, "num_attention_heads": 4}
_BART = {
    "d_model": 256,
    **{
        f"{side}_{name}": size
        for side in ("encoder", "decoder")
        for name, size in (("layers", 1), ("attention_heads", 4), ("ffn_dim", 320))
    },
}
_TOKENS = {"bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0, "vocab_size": VOCABULARY}
_CAUSAL, _SEQ2SEQ = "AutoModelForCausalLM", "AutoModelForSeq2SeqLM"
SMALL_MODELS = {
    "gpt2": (_CAUSAL, {"n_embd": 256, "n_inner": 320, "n_layer": 2, "n_head": 4, "n_positions": 128}),
    "opt": (_CAUSAL, {"hidden_size": 256, "ffn_dim": 320, "num_hidden_layers": 2, "num_attention_heads": 4}),
    "gpt_neo": (
        _CAUSAL,
        {
            "hidden_size": 256,
            "num_layers": 2,
            "num_heads": 4,
            "attention_types": [[["global", "local"], 1]],
            "window_size": 8,
            "max_position_embeddings": 128,
        },
    ),
    "llama": (_CAUSAL, _LLAMA),
    "qwen2": (_CAUSAL, _LLAMA),
    "qwen3": (_CAUSAL, {**_LLAMA, "head_dim": 64}),
    "mistral": (_CAUSAL, {**_LLAMA, "num_key_value_heads": 2, "sliding_window": 8}),
    "mixtral": (_CAUSAL, {**_LLAMA, "num_local_experts": 2, "num_experts_per_tok": 2}),
    "falcon": (_CAUSAL, {**_BERT, "ffn_hidden_size": 320}),
    "roberta": ("AutoModelForSequenceClassification", _BERT),
    "bert": ("AutoModelForMaskedLM", _BERT),
    "vit": ("AutoModel", {**_BERT, "image_size": 32, "patch_size": 8}),
    "t5": (
        _SEQ2SEQ,
        {
            "d_model": 256,
            "d_ff": 320,
            "d_kv": 64,
            "num_heads": 4,
            "num_layers": 1,
            "decoder_start_token_id": 0,
        },
    ),
    "bart": (_SEQ2SEQ, _BART),
    "whisper": (
        "AutoModelForSpeechSeq2Seq",
        {**_BART, "max_source_positions": 16, "decoder_start_token_id": 1, "begin_suppress_tokens": None},
    ),
}


class Kit:
    """Small models and the measures that the tests share."""

    kinds = tuple(SMALL_MODELS)

    def __init__(self):
        self._patched = {}

    def model(self, kind="gpt2", **changes):
        """The same random weights on every call, with biases that are not zero."""
        auto_class, settings = SMALL_MODELS[kind]
        config = transformers.AutoConfig.for_model(kind, **{**_TOKENS, **settings, **changes})
        with torch.random.fork_rng(), torch.no_grad():
            torch.manual_seed(1)
            model = getattr(transformers, auto_class).from_config(config).eval()
            for name, parameter in model.named_parameters():
                if name.endswith(".bias"):
                    parameter.normal_(std=0.02)
                elif kind == "gpt_neo" and "q_proj" in name:
                    parameter /= 8  # it does not scale its attention scores
        return model

    def patched(self, kind="gpt2"):
        if kind not in self._patched:
            self._patched[kind] = ta.patch(self.model(kind))
        return copy.deepcopy(self._patched[kind])

    @staticmethod
    def tokens(rows=2, length=24, seed=0):
        return torch.randint(3, VOCABULARY, (rows, length), generator=torch.Generator().manual_seed(seed))

    def inputs(self, kind):
        noise = torch.Generator().manual_seed(0)
        if kind == "vit":
            return {"pixel_values": torch.randn(2, 3, 32, 32, generator=noise)}
        decoder = (
            {"decoder_input_ids": self.tokens(length=9, seed=1)} if kind in ("t5", "bart", "whisper") else {}
        )
        if kind == "whisper":
            return {"input_features": torch.randn(2, 80, 32, generator=noise), **decoder}
        return {"input_ids": self.tokens(), **decoder}

    def output(self, model, kind="gpt2"):
        with torch.no_grad():
            return model(**self.inputs(kind))[0]

    @staticmethod
    def error(ours, exact):
        return float(
            (ours.detach().double() - exact.detach().double()).norm() / exact.detach().double().norm()
        )

    @staticmethod
    def replaced(model):
        return [name for name, module in model.named_modules() if isinstance(module, ta.ApproxLinear)]

    @staticmethod
    def notes(model):
        return {layer.name: layer.note for layer in ta.report(model).layers}

    @staticmethod
    def assert_same_state(first, second):
        torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)

    @staticmethod
    def listing(folder):
        """All that is in a folder, with each file's bytes."""
        paths = Path(folder).rglob("*")
        return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in paths}

    @staticmethod
    def python(*arguments, **environment):
        """What a new Python process prints."""
        package = str(Path(ta.__file__).parents[1])
        search = os.pathsep.join(filter(None, [package, os.environ.get("PYTHONPATH")]))
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            env={**os.environ, "PYTHONPATH": search, **environment},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout
