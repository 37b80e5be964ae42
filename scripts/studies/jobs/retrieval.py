"""Reranking, embedding passages and embedding a query."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from studies.jobs.contest import Errors, Job, Way, calls_of
from studies.jobs.supplies import Supplies, patched_folder
from studies.peers import onnx_encoder
from studies.peers.entrants import Checkpoint
from torchapprox.bench.models import load_model, load_tokenizer

Encode = Callable[[Mapping[str, Tensor]], Tensor]  # from a tokenizer's batch

_QUERY = "What is the capital of the United Kingdom?"
_BATCH = 32
_TRIAL = 4  # passages on which a peer's settings are compared


def _models(checkpoint: Checkpoint, kind: Any) -> tuple[Any, Any, str]:
    """A model of sentence-transformers in float32, the same one patched, and the patched one's folder."""

    def load(name: str, dtype: str) -> Any:
        return kind(name, device="cpu", model_kwargs={"dtype": dtype, "use_safetensors": True})

    folder = patched_folder(checkpoint, partial(load, checkpoint.name, checkpoint.dtype), kind.__name__)
    return load(checkpoint.name, "float32"), load(folder, "auto"), folder


def _on_onnxruntime(
    supplies: Supplies,
    build: Callable[[onnx_encoder.Settings], Encode],
    work: Callable[[list[str], Encode], Tensor],
    texts: list[str],
) -> Way | None:
    settings = {
        f"ONNX Runtime int8, {label}": partial(build, each) for label, each in onnx_encoder.SETTINGS.values()
    }
    found = supplies.peer("onnxruntime", settings, partial(work, texts[:_TRIAL]))
    return Way(found[0], partial(work, texts, found[1])) if found else None


def _errors(dense: Way, answers: Mapping[str, Tensor]) -> dict[str, Errors]:
    exact = answers[dense.name]
    return {
        name: {"relative_error": float((answer.float() - exact).norm() / exact.norm())}
        for name, answer in answers.items()
        if name != dense.name
    }


def _pooled(encode: Encode, batch: Mapping[str, Tensor]) -> Tensor:
    """The mean of each text's own tokens, at a length of 1."""
    sums = (encode(batch) * batch["attention_mask"][..., None]).sum(1)
    return torch.nn.functional.normalize(sums)


def _lengths(mask: Tensor) -> str:
    lengths = mask.sum(1)
    return f"{len(mask)} passages of {lengths.min()} to {lengths.max()} tokens ({lengths.sum():,} in all)"


def rerank(supplies: Supplies) -> Job:
    from sentence_transformers import CrossEncoder

    checkpoint = supplies.checkpoint(supplies.flags.reranker, head=True)
    (dense, model, _), passages = (
        _models(checkpoint, CrossEncoder),
        supplies.passages(supplies.flags.candidates),
    )

    asked = " ".join(passages[0].split()[:10])  # so that one passage is relevant

    def predict(reranker: Any, size: int) -> Tensor:
        pairs = [(asked, passage) for passage in passages]
        return reranker.predict(pairs, batch_size=size, convert_to_tensor=True)

    def tokenize(texts: list[str]) -> Any:
        return dense.tokenizer(
            [asked] * len(texts), texts, padding=True, truncation=True, return_tensors="pt"
        )

    def on_peer(texts: list[str], encode: Encode) -> Tensor:
        return dense.activation_fn(encode(tokenize(texts))[:, 0])

    def errors(answers: Mapping[str, Tensor]) -> dict[str, Errors]:
        mean = answers[exact.name].mean()  # a ranking depends only on how the scores differ
        return _errors(exact, {name: scores.float() - mean for name, scores in answers.items()})

    exact = Way("float32, one batch", partial(predict, dense, len(passages)))
    return Job(
        f"{checkpoint.name}, {_lengths(tokenize(passages).attention_mask)}",
        Way("one by one", partial(predict, model, 1), calls_of(model)),
        [Way("one batch", partial(predict, model, len(passages)), calls_of(model))],
        exact,
        _on_onnxruntime(supplies, partial(onnx_encoder.padded_encoder, checkpoint), on_peer, passages),
        errors,
    )


def embed(supplies: Supplies) -> Job:
    from sentence_transformers import SentenceTransformer

    checkpoint = supplies.checkpoint(supplies.flags.embedder)
    dense, model, _ = _models(checkpoint, SentenceTransformer)
    passages = supplies.passages(supplies.flags.passages)
    limits = {"padding": True, "truncation": True, "max_length": dense.max_seq_length}
    tokenize = partial(dense.tokenizer, **limits, return_tensors="pt")

    def on_arrival(embedder: Callable[[list[str]], Tensor], texts: list[str]) -> Tensor:
        return torch.cat([embedder(texts[start : start + _BATCH]) for start in range(0, len(texts), _BATCH)])

    def on_peer(texts: list[str], encode: Encode) -> Tensor:
        return on_arrival(lambda some: _pooled(encode, tokenize(some)), texts)

    options = {"batch_size": _BATCH, "convert_to_tensor": True, "normalize_embeddings": True}
    ours, stock = (partial(each.encode, **options) for each in (model, dense))
    for embedder in (ours, stock):  # in place of a whole round, which is long
        embedder(passages[:_TRIAL])
    exact = Way("float32, in arrival order", partial(on_arrival, stock, passages))
    return Job(
        f"{checkpoint.name}, {_lengths(tokenize(passages).attention_mask)}, {_BATCH} at a time",
        Way("sorted by length", partial(ours, passages), calls_of(model)),  # `encode` sorts what it is given
        [Way("in arrival order", partial(on_arrival, ours, passages), calls_of(model))],
        exact,
        _on_onnxruntime(supplies, partial(onnx_encoder.padded_encoder, checkpoint), on_peer, passages),
        partial(_errors, exact),
        warmup=0,
    )


def query(supplies: Supplies) -> Job:
    from sentence_transformers import SentenceTransformer

    checkpoint = supplies.checkpoint(supplies.flags.embedder)
    _, embedder, folder = _models(checkpoint, SentenceTransformer)
    model, tokenizer = load_model(folder, dtype="auto"), load_tokenizer(checkpoint.name)

    @torch.inference_mode()
    def vector(texts: list[str], encode: Encode) -> Tensor:
        return _pooled(encode, tokenizer(texts, return_tensors="pt"))

    def in_torch(body: Any) -> Callable[[], Tensor]:
        return partial(vector, [_QUERY], lambda batch: body(**batch).last_hidden_state)

    def without_mask(settings: onnx_encoder.Settings) -> Encode:
        encode = onnx_encoder.onnxruntime_encoder(checkpoint, settings)
        return lambda batch: encode(batch["input_ids"])

    encode = partial(embedder.encode, [_QUERY], convert_to_tensor=True, normalize_embeddings=True)
    exact = Way("float32", in_torch(checkpoint.model))
    return Job(
        f"{checkpoint.name}, a query of {len(tokenizer(_QUERY).input_ids)} tokens",
        Way("tokenizer, model and pooling", in_torch(model), calls_of(model)),
        [Way("SentenceTransformer.encode", encode, calls_of(embedder))],
        exact,
        _on_onnxruntime(supplies, without_mask, vector, [_QUERY]),
        partial(_errors, exact),
    )
