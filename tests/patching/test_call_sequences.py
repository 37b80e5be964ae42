"""Random sequences of a model's public calls, made on a dense model and on a patched one.

After each call the two agree within the patch's error, or ours has refused and changed nothing.
A sequence ends where the dense model fails too, as it does in a few calls under an adapter.
TORCHAPPROX_SEQUENCES sets how many sequences run. Each is a test, named by its seed.
"""

import copy
import os
import random
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import peft
import pytest
import torch
import transformers
from table_models import (
    LARGEST_ERROR,
    dense_model,
    logits,
    name_of,
    patched_model,
    train_adapter,
    trainable,
    values,
)
from torch import nn

import torchapprox as ta

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SEQUENCES, CALLS_IN_EACH = int(os.environ.get("TORCHAPPROX_SEQUENCES", "24")), 6
# The kind, whether it is tied, its bits, and whether its tables are rounded.
MODELS = [
    *[("llama", True, 4, True)] * 2,
    ("llama", True, 8, True),
    ("llama", True, 8, False),
    ("llama", False, 4, True),
    ("bart", True, 4, True),  # three tables share the head's weight
    ("bart", True, 8, False),
    ("bert", True, 4, True),  # its head has a bias, and its tie is declared by a pattern
    ("bert", True, 8, False),
]
REFUSALS = ("weight is read-only", "load, then patch")


@dataclass
class Side:
    """The dense model or ours. A call gets one, and a generator that draws the same for both."""

    model: Any
    folder: Path
    is_ours: bool
    rounds_tables: bool
    dense_state: Any = None  # the dense model's present state

    @property
    def table(self):
        return self.model.get_input_embeddings()

    @property
    def head(self):
        return self.model.get_output_embeddings()

    def new_weight(self, draw):
        return values(self.table.weight.shape, draw.random())


def resize(side, draw):
    size, step = draw.choice([304, 320, 328]), draw.choice([None, 16])
    side.model.resize_token_embeddings(size, step, mean_resizing=False)


def tie(side, draw):
    side.model.tie_weights()


def set_table(side, draw):
    side.model.set_input_embeddings(nn.Embedding.from_pretrained(side.new_weight(draw), freeze=False))


def set_head(side, draw):
    head = nn.Linear(*side.table.weight.shape[::-1], bias=side.head.bias is not None)
    head.weight.data = side.new_weight(draw)
    side.model.set_output_embeddings(head)


def overwrite_table(side, draw):
    with torch.no_grad():
        side.table.weight[::2] = side.new_weight(draw)[::2]


def edit_table(side, draw):
    overwrite_table(side, draw)
    if not side.rounds_tables:  # this is how a replaced head learns of an edit to a dense table
        side.model.tie_weights()


def load_one_weight(side, draw):
    module = draw.choice([side.table, side.table, side.head])
    owner = draw.choice([side.model, side.model.base_model, module]) if module is side.table else side.model
    key = f"{name_of(owner, module)}.weight".lstrip(".")
    assert not owner.load_state_dict({key: side.new_weight(draw)}, strict=False).unexpected_keys


def load_dense_state(side, draw):
    side.model.load_state_dict(side.dense_state)


def reload_own_state(side, draw):
    state = copy.deepcopy(side.model.state_dict())
    draw.choice([load_one_weight, load_one_weight, overwrite_table, copy_model])(side, draw)
    side.model.load_state_dict(state)


def reload_base_state(side, draw):
    side.model.base_model.load_state_dict(copy.deepcopy(side.model.base_model.state_dict()))


def save_and_load(side, draw):
    side.model.save_pretrained(side.folder)
    kind = getattr(transformers, side.model.config.architectures[0])
    side.model, info = kind.from_pretrained(side.folder, output_loading_info=True)
    assert not info["missing_keys"]


def copy_model(side, draw):
    side.model = copy.deepcopy(side.model)


def unpatch(side, draw):
    if side.is_ours:
        ta.unpatch(side.model)


def add_adapter(side, draw):
    table, head = name_of(side.model, side.table), name_of(side.model, side.head)
    layer, tokens = "query" if side.model.config.model_type == "bert" else "q_proj", [*range(0, 300, 2)]
    config = draw.choice(
        [
            peft.LoraConfig(target_modules=[layer]),
            peft.LoraConfig(target_modules=[table]),
            peft.LoraConfig(target_modules=[head]),
            peft.LoraConfig(target_modules=[table, layer]),
            peft.LoraConfig(target_modules=[table], ensure_weight_tying=True),
            peft.LoraConfig(target_modules=[layer], modules_to_save=[draw.choice([table, head])]),
            peft.LoraConfig(target_modules=[layer], modules_to_save=[table], ensure_weight_tying=True),
            peft.LoraConfig(target_modules=[layer], trainable_token_indices=tokens),
            peft.TrainableTokensConfig(target_modules=[table], token_indices=tokens),
        ]
    )
    side.model = train_adapter(peft.get_peft_model(side.model, config), draw.random())


def merge_adapter(side, draw):
    if draw.random() < 0.3:
        side.model.merge_adapter()
    else:
        side.model = side.model.merge_and_unload()


def remove_adapter(side, draw):
    side.model = side.model.unload()


def reload_adapter(side, draw):
    side.model.save_pretrained(side.folder, save_embedding_layers=draw.choice(["auto", True]))
    side.model = peft.PeftModel.from_pretrained(side.model.unload(), side.folder, is_trainable=True).eval()


PLAIN_CALLS = [
    *(resize, tie, set_table, set_head, edit_table, load_one_weight, reload_own_state, add_adapter) * 2,
    *(load_dense_state, reload_base_state, save_and_load, save_and_load, copy_model, add_adapter, unpatch),
]
ADAPTER_CALLS = [*(merge_adapter, remove_adapter) * 3, reload_adapter, copy_model, tie, unpatch]


def attempt(call, side, seed):
    """Makes the call and runs the model. Returns its logits, or the error."""
    torch.manual_seed(seed)
    try:
        call(side, random.Random(seed))
        return logits(side.model)
    except Exception as error:
        return error


def layout(model):
    return [(name, type(each)) for name, each in model.named_modules()]


@pytest.mark.parametrize("seed", range(SEQUENCES))
def test_a_patched_model_follows_the_dense_one(kit, tmp_path, seed):
    draw = random.Random(seed)
    kind, tied, bits, embeddings = draw.choice(MODELS)
    dense = Side(dense_model(kind, tied), tmp_path, False, embeddings)
    ours = Side(patched_model(kind, tied, bits, embeddings), tmp_path, True, embeddings)
    story, before = [f"{kind}, {tied=}, {bits=}, {embeddings=}"], logits(ours.model)
    for step in range(CALLS_IN_EACH):
        call = draw.choice(ADAPTER_CALLS if isinstance(dense.model, peft.PeftModel) else PLAIN_CALLS)
        story.append(call.__name__)
        ours.folder, dense.folder = tmp_path / f"ours {step}", tmp_path / f"dense {step}"
        ours.dense_state = dense.dense_state = dense.model.state_dict()
        modules, call_seed = layout(ours.model), draw.getrandbits(32)
        found = attempt(call, ours, call_seed)
        if isinstance(found, Exception) and any(text in str(found) for text in REFUSALS):
            assert call in (merge_adapter, load_dense_state), story
            assert layout(ours.model) == modules and torch.equal(logits(ours.model), before), story
            continue
        wanted = attempt(call, dense, call_seed)
        if isinstance(wanted, Exception):  # the dense model cannot do it either, and may be left broken
            assert type(found) is type(wanted), (story, wanted)
            break
        if isinstance(found, Exception):
            raise AssertionError(story) from found
        assert found.shape == wanted.shape and kit.error(found, wanted) < LARGEST_ERROR[bits], story
        assert ours.model.config.tie_word_embeddings == dense.model.config.tie_word_embeddings, story
        if isinstance(dense.model, peft.PeftModel):
            assert trainable(ours.model) == trainable(dense.model), story
        before = found
    else:
        ta.unpatch(ours.model)
        assert kit.error(logits(ours.model), logits(dense.model)) < LARGEST_ERROR[bits], story
        assert (ours.head.weight is ours.table.weight) == (dense.head.weight is dense.table.weight), story
    shutil.rmtree(tmp_path)
