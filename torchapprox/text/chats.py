"""Conversations, as chat APIs and ShareGPT store them, turned into the text that a model would see."""

from collections.abc import Mapping
from typing import Any

from torchapprox.text.errors import one_line

Conversation = list[Mapping[str, Any]]

_SHAREGPT_ROLES = {"human": "user", "gpt": "assistant"}


def is_conversation(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_message, value))


def _is_message(value: object) -> bool:
    if not isinstance(value, Mapping):
        return False
    if isinstance(value.get("role"), str):
        return "content" in value or "tool_calls" in value
    return isinstance(value.get("from"), str) and "value" in value


def has_template(tokenizer: Any) -> bool:
    return bool(getattr(tokenizer, "chat_template", None))


def render(conversation: Conversation, tokenizer: Any, place: str) -> str:
    """The conversation through the tokenizer's chat template, or else as "role: content" lines.

    `place` says where it came from, for error messages.
    """
    messages = [_standard(message, place) for message in conversation]
    if not has_template(tokenizer):
        return "\n".join(f"{message['role']}: {message['content']}" for message in messages)
    try:
        return str(tokenizer.apply_chat_template(messages, tokenize=False))
    except Exception as error:  # a template may raise anything
        raise ValueError(f"the model's chat template refuses {place}: {one_line(error)}") from error


def _standard(message: Mapping[str, Any], place: str) -> dict[str, Any]:
    # Arrow fills a message's missing fields with None, which a template would take for a field that is there.
    fields = {key: value for key, value in message.items() if value is not None}
    if "role" not in fields:
        role = _SHAREGPT_ROLES.get(fields["from"], fields["from"])
        fields = {"role": role, "content": fields.get("value", "")}
    content = fields.get("content", "")
    if isinstance(content, list):  # a list of parts: keep the text, and drop images and sounds
        parts = (part.get("text") if isinstance(part, Mapping) else part for part in content)
        content = "\n".join(part for part in parts if isinstance(part, str))
    if not isinstance(content, str):
        raise ValueError(f"a message in {place} holds {type(content).__name__}, not text")
    return {**fields, "content": content}
