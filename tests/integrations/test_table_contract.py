"""What torch, transformers and PEFT may expect of an embedding table, dense or rounded, tied or not.

Each test makes the same calls on the model under test and on a dense one.
"""

import copy
import pickle

import peft
import pytest
import torch
import torch.nn.functional as F
from kit import Kit
from safetensors.torch import load_file, load_model, save_file, save_model
from table_models import (
    LARGEST_ERROR,
    dense_model,
    logits,
    patched_model,
    train_adapter,
    trainable,
    values,
)
from torch import nn

import torchapprox as ta
from torchapprox.nn.embedding import ApproxEmbedding

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")

SHAPE, TABLE_ERROR = (320, 256), 0.02
NEW = values(SHAPE, "new")


@pytest.fixture(params=[True, False], ids=["tied", "untied"])
def tied(request):
    return request.param


@pytest.fixture(params=["dense", "rounded"])
def build(request, tied):
    """Makes the model under test."""
    return lambda kind="llama": (dense_model if request.param == "dense" else patched_model)(kind, tied)


@pytest.fixture
def pair(build, tied):
    return build(), dense_model(tied=tied)


def assert_agree(model, dense):
    assert Kit.error(logits(model), logits(dense)) < LARGEST_ERROR[4]


def is_tied(model):
    ta.unpatch(model)
    return model.get_output_embeddings().weight is model.get_input_embeddings().weight


def test_it_is_read_as_an_embedding(pair):
    table, exact = (each.get_input_embeddings() for each in pair)
    kind, ids = type(table), Kit.tokens()
    assert isinstance(table, nn.Embedding) and not table(torch.tensor(table.padding_idx)).any()
    for name in ("num_embeddings", "embedding_dim", "padding_idx", "max_norm", "sparse"):
        assert getattr(table, name) == getattr(exact, name)
    for name in ("shape", "dtype", "device"):
        assert getattr(table.weight, name) == getattr(exact.weight, name)
    for read in (
        lambda each: each(ids),
        lambda each: each.weight[ids],
        lambda each: each.weight.data[5:9].clone(),
        lambda each: F.embedding(ids, each.weight),
        lambda each: F.linear(NEW, each.weight),
        lambda each: torch.from_numpy(each.weight.detach().numpy().copy()),
        lambda each: nn.Embedding.from_pretrained(each.weight.clone())(ids),
        lambda each: pickle.loads(pickle.dumps(each))(ids),
    ):
        assert Kit.error(read(table), read(exact)) < TABLE_ERROR
    assert type(table) is kind
    with torch.no_grad():
        assert Kit.error(pair[0](inputs_embeds=table(ids)).logits, pair[0](ids).logits) < 1e-6


def set_rows(model):
    model.get_input_embeddings().weight[::2] = NEW[::2]


def set_rows_by_data(model):
    model.get_input_embeddings().weight.data[[*range(200)]] = NEW[:200]


def set_data(model):
    model.get_input_embeddings().weight.data = NEW.clone()


def change_through_kept_views(model):
    weight = model.get_input_embeddings().weight
    first, second = weight.data.split(160)
    second.sum(), first.neg_(), second.copy_(first)
    weight[:80] += weight[160:240]


def edit_in_inference_mode(model):
    with torch.inference_mode():
        model.get_input_embeddings().weight.copy_(NEW)


def initialise(model):
    nn.init.normal_(model.get_input_embeddings().weight, std=0.02)


def reset(model):
    model.get_input_embeddings().reset_parameters()


def unfreeze_and_edit(model):
    model.get_input_embeddings().weight.requires_grad_().copy_(NEW)


def assign_weight(model):
    model.get_input_embeddings().weight = nn.Parameter(NEW.clone())


def set_table(model):
    model.set_input_embeddings(nn.Embedding.from_pretrained(NEW.clone()))


def set_head(model):
    model.set_output_embeddings(nn.Linear(256, 320, bias=False))


def load_table_by_name(model):
    assert not model.load_state_dict({"model.embed_tokens.weight": NEW}, strict=False).unexpected_keys


def load_into_table(model):
    model.get_input_embeddings().load_state_dict({"weight": NEW})


def resize_base(model):
    model.model.resize_token_embeddings(304)


CHANGES = [
    *(set_rows, set_rows_by_data, set_data, change_through_kept_views, edit_in_inference_mode),
    *(initialise, reset, unfreeze_and_edit, assign_weight, set_table, set_head),
    *(load_table_by_name, load_into_table, resize_base),
]


@pytest.mark.filterwarnings("ignore:a replaced layer cannot be trained")
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_reaches_the_head_if_and_when_it_is_tied(pair, tied, change):
    for model in pair:
        torch.manual_seed(0)
        with torch.no_grad():
            change(model)
    assert_agree(*pair)
    assert Kit.error(*(each.get_input_embeddings().weight for each in pair)) < TABLE_ERROR
    for model in pair:
        model.tie_weights()
    assert_agree(*pair)
    assert is_tied(pair[0]) == tied


@pytest.mark.parametrize("change", [load_table_by_name, load_into_table, resize_base])
def test_a_replaced_head_follows_its_dense_table(change):
    pair = pickle.loads(pickle.dumps(patched_model(bits=8, embeddings=False))), dense_model()
    change(pair[0]), change(pair[1])
    assert_agree(*pair)


def test_tying_sees_one_edited_row_of_a_dense_table():
    model = patched_model(bits=8, embeddings=False)
    model.tie_weights()
    assert isinstance(model.lm_head, ta.ApproxLinear)
    model.model.embed_tokens.weight.data[7] = NEW[7]
    model.tie_weights()
    assert model.lm_head.weight is model.model.embed_tokens.weight


def test_calls_that_change_nothing_leave_it_as_it_is(build, tied):
    model = build()
    kinds, before = [*map(type, model.modules())], logits(model)
    model.tie_weights()
    model.resize_token_embeddings(320)
    model.set_input_embeddings(model.get_input_embeddings())
    if tied:
        model.lm_head.weight = model.model.embed_tokens.weight
    for part in (model, model.model, model.model.embed_tokens):
        part.load_state_dict(copy.deepcopy(part.state_dict()))
    assert [*map(type, model.modules())] == kinds and torch.equal(logits(model), before)


def test_resizing_to_the_same_size_still_hands_the_table_round():
    pair = patched_model("bart"), dense_model("bart")
    for model in pair:
        model.config.tie_word_embeddings = False
        model.model.decoder.embed_tokens.weight = nn.Parameter(NEW.clone())
        model.resize_token_embeddings(320)
    assert_agree(*pair)


def test_a_table_that_is_held_under_several_names_saves_once(tmp_path):
    model, kind = patched_model("bart"), type(dense_model("bart"))
    model.set_input_embeddings(model.get_input_embeddings())
    model.save_pretrained(tmp_path)
    loaded = kind.from_pretrained(tmp_path)
    assert torch.equal(logits(loaded), logits(model))
    assert loaded.model.decoder.embed_tokens.codes is loaded.lm_head.codes


def test_a_head_follows_the_codes_of_another_table():
    model, dense, other = patched_model(), dense_model(), nn.Embedding.from_pretrained(NEW)
    model.model.embed_tokens.load_state_dict(ApproxEmbedding.from_table(other).state_dict())
    dense.model.embed_tokens.load_state_dict(other.state_dict())
    assert_agree(model, dense)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("llama", {}), ("llama", {"device_map": "cpu", "dtype": torch.bfloat16}), ("bart", {})],
)
def test_a_base_model_loads_under_a_head_that_is_the_table(kind, options, tmp_path):
    dense = dense_model(kind)
    patched_model(kind).base_model.save_pretrained(tmp_path)
    model, info = type(dense).from_pretrained(tmp_path, output_loading_info=True, **options)
    assert not any(key.endswith("weight") for key in info["missing_keys"])
    assert_agree(model, dense)
    model.save_pretrained(tmp_path / "again")
    assert torch.equal(logits(type(dense).from_pretrained(tmp_path / "again")), logits(model))
    assert is_tied(model)


@pytest.mark.parametrize("kind", ["llama", "bart"])
def test_safetensors_takes_the_state_of_a_tied_model(kind, tmp_path):
    model, path = patched_model(kind), tmp_path / "state"
    save_file(model.state_dict(), path)
    for fresh in (patched_model(kind), patched_model(kind, bits=8, embeddings=False)):
        with torch.no_grad():
            fresh.get_input_embeddings().weight.zero_()
        fresh.load_state_dict(load_file(path))
        assert torch.equal(logits(fresh), logits(model))
        assert ta.report(fresh).totals == ta.report(model).totals
    save_model(model, path)
    fresh = patched_model(kind)
    assert not any(load_model(fresh, path))
    assert torch.equal(logits(fresh), logits(model))


def lora(**settings):
    return peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj"], **settings)


PROMPT = {"task_type": "CAUSAL_LM", "num_virtual_tokens": 4}
ROWS = [*range(0, 320, 2)]
ADAPTERS = {
    "tokens beside LoRA": lambda: lora(trainable_token_indices=ROWS),
    "tokens": lambda: peft.TrainableTokensConfig(token_indices=ROWS),
    "a copy, kept tied": lambda: lora(modules_to_save=["embed_tokens"], ensure_weight_tying=True),
    "prompt": lambda: peft.PromptTuningConfig(prompt_tuning_init="SAMPLE_VOCAB", **PROMPT),
    "p-tuning": lambda: peft.PromptEncoderConfig(encoder_hidden_size=16, **PROMPT),
}


def gradient(model):
    model(input_ids=Kit.tokens(), labels=Kit.tokens()).loss.backward()
    return torch.cat([each.grad.flatten() for each in model.parameters() if each.requires_grad])


@pytest.mark.parametrize("adapter", ADAPTERS)
def test_an_adapter_trains_saves_and_loads(build, pair, tied, adapter, tmp_path):
    model, dense = (train_adapter(peft.get_peft_model(each, ADAPTERS[adapter]())) for each in pair)
    assert trainable(model) == trainable(dense)
    assert_agree(model, dense)
    assert Kit.error(gradient(model), gradient(dense)) < 2 * LARGEST_ERROR[4]
    model.save_pretrained(tmp_path)
    assert Kit.error(logits(peft.PeftModel.from_pretrained(build(), tmp_path)), logits(model)) < 1e-6
    assert_agree(peft.PeftModel.from_pretrained(dense_model(tied=tied), tmp_path), dense)
    assert trainable(ta.unpatch(model)) == trainable(dense)


@pytest.mark.parametrize(("kind", "adapter"), [("llama", "tokens beside LoRA"), ("bert", "tokens")])
def test_trained_tokens_reach_a_head_that_is_only_declared_as_tied(kind, adapter):
    pair = patched_model(kind, bits=8, embeddings=False), dense_model(kind)
    for model in pair:
        set_table(model)
        train_adapter(peft.get_peft_model(model, ADAPTERS[adapter]()))
    assert trainable(pair[0]) == trainable(pair[1])
    assert_agree(*pair)


@pytest.mark.parametrize("adapter", ["prompt", "p-tuning"])
def test_a_prompt_leaves_the_table_rounded(adapter):
    model = peft.get_peft_model(patched_model(), ADAPTERS[adapter]())
    assert isinstance(model.word_embeddings, ApproxEmbedding) and not [*model.word_embeddings.parameters()]


def test_transformers_own_adapters_train(pair):
    for model in pair:
        model.add_adapter(lora())
        train_adapter(model).enable_input_require_grads()
    assert Kit.error(*map(gradient, pair)) < 2 * LARGEST_ERROR[4]
