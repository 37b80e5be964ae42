"""Runs a model on the user's batches or on random tokens, and separates real rows from padding."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from accelerate.utils import send_to_device
from torch import Tensor, nn
from transformers import PreTrainedModel

from torchapprox.patching.structure import outermost_pretrained, running_device

_IGNORED_LABEL = -100
_RANDOM_CONTEXT = 256


def as_batches(batches: Any, argument: str) -> Iterable[Any]:
    """`batches` as an iterable of batches. A lone tensor or dict is one batch."""
    if isinstance(batches, Tensor | Mapping):
        return [batches]
    if isinstance(batches, str | bytes) or not (
        isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    ):
        raise TypeError(f"{argument} takes batches of what the model takes, not a {type(batches).__name__}")
    return batches


def run(model: nn.Module, batch: Any) -> Any:
    """Call `model` on a tensor, a tuple of arguments or a dict of keyword arguments."""
    if isinstance(batch, str) or (isinstance(batch, list | tuple) and batch and isinstance(batch[0], str)):
        raise TypeError("a batch is text, and the model takes tensors: tokenize it first")
    batch = send_to_device(dict(batch) if isinstance(batch, Mapping) else batch, running_device(model))
    if isinstance(batch, Mapping):
        return model(batch) if _takes_one_dict(model, batch) else model(**batch)
    return model(*batch) if isinstance(batch, list | tuple) else model(batch)


def main_output(output: Any) -> tuple[Any, Tensor]:
    """The model's logits or embeddings, or else the first real tensor that is not a scalar loss."""
    if isinstance(output, Tensor):
        return None, torch.atleast_1d(output)
    values = dict(output) if isinstance(output, Mapping) else {}
    if isinstance(output, list | tuple):
        values = dict(enumerate(output))
    for key in ("logits", "sentence_embedding", "last_hidden_state", *values):
        value = values.get(key)
        if isinstance(value, Tensor) and value.is_floating_point() and value.ndim:
            return key, value
    raise TypeError(f"the model returns a {type(output).__name__} with no real tensor to compare")


def _takes_one_dict(model: nn.Module, batch: Mapping) -> bool:
    """Whether the model takes the dict as one argument, as sentence-transformers does."""
    first = next(iter(inspect.signature(model.forward).parameters.values()), None)
    return (
        first is not None
        and first.kind is first.POSITIONAL_OR_KEYWORD
        and first.default is first.empty
        and first.name not in batch
    )


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """No dropout, no running statistics and no gradients, with each module's own mode restored after."""
    training = [module for module in model.modules() if module.training]
    try:
        for module in training:
            module.training = False
        with torch.no_grad():
            yield
    finally:
        for module in training:
            module.training = True


def language_models(model: nn.Module) -> list[PreTrainedModel]:
    """The transformers models in `model` that take token ids. Of a pair such as CLIP, that is one tower."""
    found = []
    for part in outermost_pretrained(model):
        if hasattr(part, "get_text_features") and not part.can_generate():
            found += [each for child in part.children() for each in language_models(child)]
        elif vocabulary_size(part):
            found.append(part)
    return found


def is_causal(model: PreTrainedModel) -> bool:
    """Whether the model predicts the next token. BERT-like models do only if configured as decoders."""
    config = model.config.get_text_config()
    both_ways = hasattr(config, "add_cross_attention") and not getattr(config, "is_decoder", True)
    return model.can_generate() and not model.config.is_encoder_decoder and not both_ways


def draw_tokens(logits: Tensor, generator: torch.Generator) -> Tensor:
    """Samples a token for each row of logits, as (rows, 1). Several times as quick as `multinomial`."""
    cumulative = logits.float().softmax(-1).cumsum(-1)
    places = torch.rand(len(logits), 1, generator=generator, dtype=torch.float32, device="cpu").to(cumulative)
    return torch.searchsorted(cumulative, places * cumulative[:, -1:]).clamp_(max=logits.shape[1] - 1)


def vocabulary_size(model: PreTrainedModel) -> int:
    """The number of token ids that the model takes, or 0 if its input is not tokens."""
    if model.main_input_name != "input_ids":
        return 0
    try:
        embedding = model.get_input_embeddings()
    except NotImplementedError:
        return 0
    return getattr(getattr(embedding, "base_layer", embedding), "num_embeddings", 0)


def draw_ids(size: int, length: int, generator: torch.Generator) -> Tensor:
    """(1, length) random ids below `size`."""
    # Tokenizers number frequent tokens first, so half of the ids are log-uniform, as in text.
    place, kind = torch.rand(2, 1, length, generator=generator, dtype=torch.float64, device="cpu")
    return torch.where(kind < 0.5, size**place - 1, size * place).long()


def text_markers(model: PreTrainedModel) -> tuple[int, int] | None:
    """The two tokens that open and close a text, such as [CLS] and [SEP], if the config names them."""
    config, size = model.config.get_text_config(), vocabulary_size(model)
    for names in (("cls_token_id", "sep_token_id"), ("bos_token_id", "eos_token_id")):
        first, last = (getattr(config, name, -1) for name in names)
        # One token in both roles, as in GPT-2, only parts documents.
        if first != last and all(isinstance(each, int) and 0 <= each < size for each in (first, last)):
            return first, last
    return None


def random_tokens(model: PreTrainedModel, count: int, seed: int) -> Iterator[dict[str, Any]]:
    """Batches of about `count` seeded token ids in all. They reveal the same outlier directions as text."""
    config = model.config.get_text_config()
    positions = getattr(config, "max_position_embeddings", None) or 0
    # RoBERTa's first two positions are reserved.
    length = min(count, _RANDOM_CONTEXT, positions - 2 if positions > 2 else count)
    generator = torch.Generator().manual_seed(seed)
    accepted = inspect.signature(model.forward).parameters

    def draw() -> Tensor:
        return draw_ids(vocabulary_size(model), length, generator)

    for _ in range(-(-count // length)):
        batch: dict[str, Any] = {"input_ids": draw()}
        if "attention_mask" in accepted:
            batch["attention_mask"] = torch.ones_like(batch["input_ids"])
        if "use_cache" in accepted:
            batch["use_cache"] = False
        if model.config.is_encoder_decoder and "decoder_input_ids" in accepted:
            batch["decoder_input_ids"] = draw()
            if isinstance(end := getattr(config, "eos_token_id", None), int):
                # BART's classifier reads the position of the one end token.
                batch["input_ids"].masked_fill_(batch["input_ids"] == end, int(end == 0))[:, -1] = end
        yield batch


class Padding:
    """Tells, while `model` runs on `batch`, which rows of a tensor stand for real tokens."""

    def __init__(self, model: nn.Module) -> None:
        self.batch: Any = None
        self._encoders = [
            part.get_encoder() for part in outermost_pretrained(model) if part.config.is_encoder_decoder
        ]
        self._encoder_parts = {part for encoder in self._encoders for part in encoder.modules()}
        self._encoded: Tensor | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Records the encoder's output. Cross-attention reads it, so the encoder's mask applies to it."""
        handles = [encoder.register_forward_hook(self._keep_encoded) for encoder in self._encoders]
        try:
            yield
        finally:
            for handle in handles:
                handle.remove()

    def _keep_encoded(self, encoder: nn.Module, args: Any, output: Any) -> None:
        self._encoded = output[0]

    def real_rows(self, values: Tensor, layer: nn.Module | None = None) -> Tensor:
        """Flattens `layer`'s input or the model's output to (rows, width), without the padding."""
        return values.reshape(-1, values.shape[-1])[self.real_positions(values, layer)]

    def real_positions(self, values: Tensor, layer: nn.Module | None) -> Tensor | slice:
        """The index that `real_rows` applies."""
        mask = self._mask(values, layer)
        if isinstance(mask, Tensor) and mask.ndim == 2 and values.shape[:-1] in (mask.shape, (mask.numel(),)):
            return mask.reshape(-1).to(values.device) != 0
        return slice(None)

    def _mask(self, values: Tensor, layer: nn.Module | None) -> Any:
        if not isinstance(self.batch, Mapping):
            return None
        if not self._encoders or layer in self._encoder_parts or values is self._encoded:
            return self.batch.get("attention_mask")
        if self.batch.get("decoder_attention_mask") is not None:
            return self.batch["decoder_attention_mask"]
        if isinstance(labels := self.batch.get("labels"), Tensor) and labels.ndim == 2:
            return labels != _IGNORED_LABEL
        # Without inputs of its own, BART's decoder reads the encoder's tokens.
        return None if "decoder_input_ids" in self.batch else self.batch.get("attention_mask")
