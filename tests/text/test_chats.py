import copy
import json

import datasets
import pytest
import transformers

from torchapprox.bench.models import GPT2
from torchapprox.text import file_text, read_tokens

MESSAGES = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": "Hi there"}]
TEMPLATE = "{{ bos_token }}{% for turn in messages %}[{{ turn.role }}] {{ turn.content }}\n{% endfor %}"
FORMS = {
    "messages": {"id": "c-1", "messages": MESSAGES},
    "bare": MESSAGES,
    "beside a prompt": {"prompt": "Hello to you", "messages": MESSAGES},
    "sharegpt": {
        "conversations": [{"from": "human", "value": "Hello"}, {"from": "gpt", "value": "Hi there"}]
    },
    "parts": {
        "messages": [
            {"role": "user", "content": [{"type": "image_url"}, {"type": "text", "text": "Hello"}]},
            {**MESSAGES[1], "name": None},
        ]
    },
}


@pytest.fixture(scope="module")
def plain():
    """It starts every text with a special token, as Llama's does."""
    return transformers.AutoTokenizer.from_pretrained(GPT2, add_bos_token=True)


@pytest.fixture(scope="module")
def chatty(plain):
    tokenizer = copy.deepcopy(plain)
    tokenizer.chat_template = TEMPLATE
    return tokenizer


def save(path, record, count=2):
    path.write_text((json.dumps(record) + "\n") * count)
    return path


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("form", FORMS)
def test_a_conversation_gets_the_tokens_of_the_chat_template(tmp_path, chatty, form, count):
    text = file_text(save(tmp_path / "chats.jsonl", FORMS[form], count), tokenizer=chatty)
    expected = chatty.apply_chat_template(MESSAGES, return_dict=True)["input_ids"]
    assert read_tokens(text, chatty).tolist() == expected * count
    assert f"column {text.column!r}" in text.reading and "chat template" in text.reading


def test_without_a_template_each_turn_is_a_line(tmp_path, plain):
    text = file_text(save(tmp_path / "chats.jsonl", FORMS["messages"]), tokenizer=plain)
    assert "".join(text.pieces) == "\n\n".join(["user: Hello\nassistant: Hi there"] * 2)
    assert "column 'messages'" in text.reading and "no chat template" in text.reading


def test_conversations_in_parquet(tmp_path):
    datasets.Dataset.from_list([FORMS["messages"]]).to_parquet(tmp_path / "chats.parquet")
    assert "".join(file_text(tmp_path / "chats.parquet").pieces) == "user: Hello\nassistant: Hi there"


def test_one_of_two_conversations_must_be_chosen(tmp_path):
    path = save(tmp_path / "pairs.jsonl", {"chosen": MESSAGES, "rejected": MESSAGES[:1]})
    with pytest.raises(ValueError, match="choose --column from 'chosen', 'rejected'"):
        file_text(path)
    assert "".join(file_text(path, "rejected").pieces) == "user: Hello\n\nuser: Hello"


def test_a_templates_refusal_names_the_row(tmp_path, chatty, monkeypatch):
    monkeypatch.setattr(chatty, "chat_template", "{{ raise_exception('roles must alternate') }}")
    text = file_text(save(tmp_path / "chats.jsonl", FORMS["messages"]), tokenizer=chatty)
    with pytest.raises(ValueError, match=r"refuses row 1 of .*chats\.jsonl: roles must alternate"):
        read_tokens(text, chatty)
