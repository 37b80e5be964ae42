"""A chat with stop strings, and the same with an unmerged adapter."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice, takewhile
from typing import Any

import torch
from transformers import pipeline

from studies.jobs import servers
from studies.jobs.contest import Errors, Job, Way, calls_of
from studies.jobs.supplies import Supplies, patched_folder
from studies.peers.gguf_file import write_gguf, write_lora_gguf
from studies.peers.gguf_quantize import import_llama_cpp
from torchapprox.bench.models import load_model, load_tokenizer, shallow_copy
from torchapprox.bench.scoring import model_logits, score_batch
from torchapprox.text import read_tokens

_MESSAGES = [{"role": "user", "content": "Explain in detail why the sky is blue and why sunsets are red."}]
_STOP = ["\nObservation:"]  # an agent's, which no answer here has, so that every way does the same work
_RANK = 16
_UPDATE = 0.05  # the adapter's norm over that of the weight that it changes
_DENSE = "float32, generate"


class _Chat:
    """The ways to ask one question. Each gives the answer's text, of exactly `--tokens` greedy tokens."""

    def __init__(self, supplies: Supplies) -> None:
        self.supplies, self.tokens = supplies, supplies.flags.tokens
        self.checkpoint = supplies.checkpoint(supplies.flags.chat_model)
        self.folder = patched_folder(self.checkpoint)
        self.tokenizer = load_tokenizer(self.checkpoint.name)
        self.options = {"max_new_tokens": self.tokens, "min_new_tokens": self.tokens, "do_sample": False}
        self.stopping = {"stop_strings": _STOP, "tokenizer": self.tokenizer}

    def __str__(self) -> str:
        return f"{self.checkpoint.name}, {self.tokens} tokens after {self._prompt().input_ids.numel()}"

    def patched(self) -> Any:
        return load_model(self.folder, dtype="auto")

    def _prompt(self) -> Any:
        return self.tokenizer.apply_chat_template(_MESSAGES, add_generation_prompt=True, return_tensors="pt")

    def by_generate(self, model: Any, stop: bool = True) -> Callable[[], str]:
        def answer() -> str:
            prompt = self._prompt()
            tokens = model.generate(**prompt, **self.options, **(self.stopping if stop else {}))
            return self.tokenizer.decode(tokens[0, prompt.input_ids.shape[1] :], skip_special_tokens=True)

        return answer

    def by_pipeline(self, model: Any) -> Callable[[], str]:
        chat: Any = pipeline("text-generation", model=model, tokenizer=self.tokenizer, device="cpu")
        return lambda: chat(_MESSAGES, **self.options, **self.stopping)[0]["generated_text"][-1]["content"]

    def by_server(self) -> Way:
        port, report_port = self.supplies.running.enter_context(servers.transformers_server(self.folder))
        request = {
            "model": self.folder,
            "messages": _MESSAGES,
            "stop": _STOP,
            "max_tokens": self.tokens,
            "generation_config": json.dumps(self.options),
        }
        return Way(
            "transformers serve, stop",
            lambda: servers.ask(port, "/v1/chat/completions", request)["choices"][0]["message"]["content"],
            partial(servers.ask, report_port, "/"),
        )

    def by_llama_cpp(self, adapted: Any = None) -> Way | None:
        def start(flash: str) -> Any:
            library, threads = import_llama_cpp(), torch.get_num_threads()
            write = partial(write_gguf, self.checkpoint.model, "Q8_0", tokenizer=self.tokenizer)
            path = self.checkpoint.converted("q8_0-with-vocabulary.gguf", ["gguf"], write)
            options: dict[str, Any] = {
                "n_threads": threads,
                "n_threads_batch": threads,
                "flash_attn": flash == "on",
            }
            if adapted is not None:
                write = partial(write_lora_gguf, adapted)
                options["lora_path"] = str(self.checkpoint.converted("lora.gguf", ["gguf", "peft"], write))
            length = self._prompt().input_ids.numel() + self.tokens + 1
            return library.Llama(str(path), n_ctx=length, verbose=False, **options)

        def answer(llama: Any, tokens: int) -> str:
            llama.reset()  # or it would keep the prompt's keys
            drawn = llama.generate(self._prompt().input_ids[0].tolist(), temp=0)
            return self.tokenizer.decode(list(islice(drawn, tokens)), skip_special_tokens=True)

        settings = {f"llama.cpp Q8_0, flash attention {on}": partial(start, on) for on in ("on", "off")}
        found = self.supplies.peer("llama.cpp", settings, partial(answer, tokens=min(self.tokens, 16)))
        return Way(found[0], partial(answer, found[1], self.tokens)) if found else None

    def divergences(self, dense: Any, *others: Any) -> list[float]:
        """Each other model's KL from the dense one, on the start of the text."""
        ids = read_tokens(self.supplies.text(), self.tokenizer, self.supplies.flags.context)[None]
        predictors = {str(place): partial(model_logits, each) for place, each in enumerate((dense, *others))}
        return [score.kl for score in score_batch(predictors, ids).values()][1:]

    def peer_errors(self, peer: Way | None, answers: Mapping[str, str]) -> dict[str, Errors]:
        if any(stop in answer for stop in _STOP for answer in answers.values()):
            raise ValueError("an answer holds the stop string, so the ways did not do the same work")
        if peer is None:
            return {}
        pair = self.tokenizer([answers[peer.name], answers[_DENSE]], add_special_tokens=False).input_ids
        alike = takewhile(bool, (one == other for one, other in zip(*pair, strict=False)))
        return {peer.name: {"tokens_as_dense": sum(alike)}}


def stop_strings(supplies: Supplies) -> Job:
    chat = _Chat(supplies)
    model, dense, peer = chat.patched(), chat.checkpoint.model, chat.by_llama_cpp()
    plain = Way("generate, plain", chat.by_generate(model, stop=False), calls_of(model))
    ours = [
        Way("generate, stop_strings", chat.by_generate(model), calls_of(model)),
        Way("pipeline, stop_strings", chat.by_pipeline(model), calls_of(model)),
        *([] if supplies.flags.no_server else [chat.by_server()]),
    ]

    def errors(answers: Mapping[str, str]) -> dict[str, Errors]:
        same: dict[str, Errors] = {
            way.name: {"same_text": answers[way.name] == answers[plain.name]} for way in ours
        }
        return (
            {plain.name: {"kl": chat.divergences(dense, model)[0]}} | same | chat.peer_errors(peer, answers)
        )

    return Job(str(chat), plain, ours, Way(_DENSE, chat.by_generate(dense)), peer, errors)


def _with_adapter(model: Any, dense: Any) -> Any:
    """`model` under PEFT, with an adapter that depends only on the dense model's weights."""
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(r=_RANK, lora_alpha=_RANK, target_modules="all-linear", task_type="CAUSAL_LM")
    adapted, noise = get_peft_model(model, config).eval(), torch.Generator().manual_seed(0)
    for name, layer in model.named_modules():
        if hasattr(layer, "lora_A"):
            down, up = (each["default"].weight.data for each in (layer.lora_A, layer.lora_B))
            down.normal_(std=down.shape[1] ** -0.5, generator=noise)
            up.normal_(generator=noise)
            up *= _UPDATE * dense.get_submodule(name).weight.data.norm() / (up @ down).norm()
    return adapted


def lora(supplies: Supplies) -> Job:
    chat = _Chat(supplies)
    checkpoint, bare = chat.checkpoint, chat.patched()
    model, dense = (
        _with_adapter(each, checkpoint.model) for each in (chat.patched(), shallow_copy(checkpoint.model))
    )
    peer = chat.by_llama_cpp(dense)
    plain = Way("generate, no adapter", chat.by_generate(bare), calls_of(bare))
    ours = [
        Way("generate, adapter", chat.by_generate(model), calls_of(model)),
        Way("pipeline, adapter", chat.by_pipeline(model), calls_of(model)),
    ]

    def merge() -> Any:
        afresh = load_model(checkpoint.name, dtype=checkpoint.dtype)
        return _with_adapter(afresh, checkpoint.model).merge_and_unload()

    def errors(answers: Mapping[str, str]) -> dict[str, Errors]:
        merged = load_model(patched_folder(checkpoint, merge, "merged"), dtype="auto")
        kl, kl_merged = chat.divergences(dense, model, merged)
        return {ours[0].name: {"kl": kl, "kl_merged": kl_merged}} | chat.peer_errors(peer, answers)

    description = (
        f"{chat}, with stop strings and an unmerged LoRA of rank {_RANK} on the blocks' linear layers"
    )
    return Job(description, plain, ours, Way(_DENSE, chat.by_generate(dense)), peer, errors)
