"""What a GGUF file says about tokens and transformers does not read."""

import warnings
from typing import Any

from tokenizers import pre_tokenizers

from torchapprox.checkpoints.gguf_source.header import Header

# llama.cpp stops at the tokens that these keys name, and at those that it knows by their text.
_STOP_KEYS = ("eos", "eot", "eom", "fim_pad", "fim_rep", "fim_sep")
_STOP_TEXTS = {
    *("<|eot_id|>", "<|eom_id|>", "<|end_of_text|>", "<|im_end|>", "<|end|>", "<|endoftext|>"),
    *("<end_of_turn>", "<eos>", "<turn|>", "<|tool_response>", "<end_of_utterance>"),
    *("<EOT>", "_<EOT>", "[EOT]", "[EOS]", "[e~[", "<｜end▁of▁sentence｜>"),
    *("<|fim_pad|>", "<|repo_name|>", "<|file_sep|>", "<fim_pad>", "<reponame>"),
}
_CONTROL = 3  # a type of token
# The values of `tokenizer.ggml.pre` that split text as GPT-2 does, which is transformers' fallback.
_SPLIT_AS_GPT2 = ("default", "gpt-2", "phi-2", "mpt", "olmo", "jais", "gigachat")
_SPLIT_DIGITS_FIRST = ("starcoder", "smollm", "refact", "command-r", "codeshell", "exaone", "minerva-7b")


def complete_generation_config(header: Header, generation: Any, vocabulary: int) -> None:
    stops = [header.value(f"tokenizer.ggml.{key}_token_id") for key in _STOP_KEYS]
    stops[0] = generation.eos_token_id if stops[0] is None else stops[0]
    texts = header.value("tokenizer.ggml.tokens", [])
    stops += [token for token, text in enumerate(texts) if text in _STOP_TEXTS]
    # In some vocabularies this is an HTML tag.
    if "</s>" in texts and header.has_key("tokenizer.ggml.token_type"):
        token = texts.index("</s>")
        stops += [token] if header.value("tokenizer.ggml.token_type")[token] == _CONTROL else []
    stops = [token for token in dict.fromkeys(stops) if token is not None and token < vocabulary]
    if stops:
        generation.eos_token_id = stops if len(stops) > 1 else stops[0]
    if suppressed := header.value("tokenizer.ggml.suppress_tokens"):
        generation.suppress_tokens = suppressed


def complete_tokenizer(header: Header, tokenizer: Any) -> None:
    if names := header.value("tokenizer.chat_templates"):
        default = {"default": tokenizer.chat_template} if tokenizer.chat_template else {}
        tokenizer.chat_template = default | {
            name: header.value(f"tokenizer.chat_template.{name}") for name in names
        }
    backend = tokenizer.backend_tokenizer
    if (
        header.value("tokenizer.ggml.model") == "gpt2"
        and header.value("tokenizer.ggml.pre") in _SPLIT_DIGITS_FIRST
    ):
        digits = pre_tokenizers.Digits(individual_digits=True)
        backend.pre_tokenizer = pre_tokenizers.Sequence([digits, backend.pre_tokenizer])
    if key := _ignored_key(header, backend):
        warnings.warn(
            f"transformers ignores the GGUF file's {key} = {header.value(key)!r}, so some texts get other "
            "tokens than in llama.cpp. Use the original model's tokenizer if you can",
            stacklevel=2,
        )


def _ignored_key(header: Header, backend: Any) -> str | None:
    kind = header.value("tokenizer.ggml.model")
    if kind == "gpt2" and header.value(key := "tokenizer.ggml.pre", "default") not in _SPLIT_AS_GPT2:
        return key if isinstance(backend.pre_tokenizer, pre_tokenizers.ByteLevel) else None
    if kind == "llama" and header.has_key(key := "tokenizer.ggml.add_space_prefix"):
        pieces = backend.encode("a", add_special_tokens=False).tokens
        return key if "".join(pieces).startswith("▁") != header.value(key) else None
    return None
