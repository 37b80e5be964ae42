"""A replaced layer that is asked to train becomes a dense one."""

import re
import warnings

import peft
import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

import torchapprox as ta

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:peft", "ignore:a replaced layer cannot be trained"
)

ADAPTERS = {
    "classifier": ("roberta", {"task_type": "SEQ_CLS"}),
    "untied head": ("llama", {"modules_to_save": ["lm_head"]}),
    "tied head": ("gpt2", {"modules_to_save": ["lm_head"]}),
    "both, kept tied": ("opt", {"modules_to_save": ["embed_tokens"], "ensure_weight_tying": True}),
    "a block of Conv1D": ("gpt2", {"modules_to_save": ["mlp"]}),
    "tokens": ("gpt2", {"trainable_token_indices": [5, 6, 7]}),
    "targeted head": ("llama", {"target_modules": ["q_proj", "lm_head"]}),
}


def trainable(model):
    return {name: each.shape for name, each in model.named_parameters() if each.requires_grad}


def with_changed_adapter(model, settings):
    model = peft.get_peft_model(model, peft.LoraConfig(**settings)).eval()
    with torch.no_grad():
        for parameter in filter(lambda each: each.requires_grad, model.parameters()):
            parameter.add_(torch.randn_like(parameter), alpha=0.05)
    return model


@pytest.mark.parametrize(("kind", "settings"), ADAPTERS.values(), ids=ADAPTERS)
def test_an_adapter_trains_the_dense_models_parameters_and_its_file_serves_both(
    kit, kind, settings, tmp_path
):
    dense, patched = (with_changed_adapter(base(kind), settings) for base in (kit.model, kit.patched))
    assert trainable(patched) == trainable(dense)
    assert kit.replaced(patched) and "made dense again" in str(ta.report(patched))
    shapes = []
    for source, other_base in ((dense, kit.patched), (patched, kit.model)):
        source.save_pretrained(tmp_path)
        shapes.append(
            {key: each.shape for key, each in load_file(tmp_path / "adapter_model.safetensors").items()}
        )
        found, expected = (
            kit.output(peft.PeftModel.from_pretrained(other_base(kind), tmp_path)),
            kit.output(source),
        )
        assert kit.error(found, expected) < 0.04
        if "trainable_token_indices" in settings:
            assert kit.error(found[..., 5:8], expected[..., 5:8]) < 0.04
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize("name", ["classifier", "tokens", "targeted head"])
def test_a_patch_after_the_adapter_leaves_what_it_saves(kit, name):
    kind, settings = ADAPTERS[name]
    model = with_changed_adapter(kit.model(kind), settings)
    before, keys = kit.output(model), peft.get_peft_model_state_dict(model).keys()
    assert peft.get_peft_model_state_dict(ta.patch(model)).keys() == keys
    assert kit.error(kit.output(model), before) < 0.04


def test_embeddings_saved_with_an_adapter_are_dense_and_load(kit, tmp_path):
    model = with_changed_adapter(kit.patched("llama"), {})
    model.save_pretrained(tmp_path, save_embedding_layers=True)
    for base in (kit.model, kit.patched):
        assert (
            kit.error(kit.output(peft.PeftModel.from_pretrained(base("llama"), tmp_path)), kit.output(model))
            < 0.04
        )


@pytest.mark.parametrize("kind", ["gpt2", "llama", "bert", "t5"])
def test_resizing_gives_a_head_that_is_tied_and_trained_as_in_the_dense_model(kit, kind, tmp_path):
    model, dense = kit.patched(kind), kit.model(kind)
    model.resize_token_embeddings(320)
    assert isinstance(model.get_output_embeddings(), ta.ApproxLinear)
    for each in (model, dense):
        each.resize_token_embeddings(330, mean_resizing=False)
    ties = [
        each.get_output_embeddings().weight is each.get_input_embeddings().weight for each in (model, dense)
    ]
    assert ties == [kind != "llama"] * 2
    assert model.get_output_embeddings().weight.requires_grad
    assert "to be resized" in str(ta.report(model))
    assert kit.error(kit.output(model, kind)[..., :320], kit.output(dense, kind)[..., :320]) < 0.03
    model.save_pretrained(tmp_path)
    assert torch.equal(kit.output(type(model).from_pretrained(tmp_path), kind), kit.output(model, kind))


@pytest.mark.parametrize(
    "ask",
    [
        lambda layer: layer.requires_grad_(),
        lambda layer: layer.weight.requires_grad_(),
        lambda layer: setattr(layer.weight, "requires_grad", True),
    ],
)
def test_a_layer_that_is_asked_to_train_gets_the_dense_gradient(kit, ask, tmp_path):
    model, dense = kit.patched(), kit.model()
    ask(model.lm_head), ask(model.transformer.h[0].mlp.c_fc)
    assert model.lm_head.weight is model.transformer.wte.weight
    assert "to be trained" in kit.notes(model)["transformer.h.0.mlp.c_fc"]
    for each in (model, dense):
        each(kit.tokens(), labels=kit.tokens()).loss.backward()
    assert kit.error(*(each.transformer.h[0].mlp.c_fc.weight.grad for each in (model, dense))) < 0.04
    model.save_pretrained(tmp_path)
    assert torch.equal(kit.output(AutoModelForCausalLM.from_pretrained(tmp_path)), kit.output(model))


def test_thawing_a_part_trains_all_of_it_and_its_block_follows_the_weights(kit):
    model, dense = kit.patched("llama"), kit.model("llama")
    kit.output(model)
    for each in (model, dense):
        each.requires_grad_(False).model.layers[0].mlp.requires_grad_(True)
        each.model.layers[0].mlp.up_proj.weight.data.neg_()
    assert trainable(model) == trainable(dense)
    assert len(kit.replaced(model)) == 5
    assert kit.error(kit.output(model), kit.output(dense)) < 0.03


def test_an_adapter_that_trains_a_copy_of_its_target_gets_a_dense_one(kit):
    dense, patched = (
        peft.get_peft_model(base("llama"), peft.LNTuningConfig(target_modules=["q_proj"]))
        for base in (kit.model, kit.patched)
    )
    assert trainable(patched) == trainable(dense) != {}


def test_freezing_changes_no_layer_and_a_new_embedding_can_be_tied(kit):
    model = kit.patched()
    model.lm_head.requires_grad_(False)
    model.lm_head.weight.requires_grad = False
    assert isinstance(model.lm_head, ta.ApproxLinear)
    model.set_input_embeddings(torch.nn.Embedding(320, 256))
    model.tie_weights()
    assert model.lm_head.weight is model.transformer.wte.weight


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.requires_grad_(True),
        lambda model: [block.requires_grad_() for block in model.transformer.h],
        lambda model: [each.weight.requires_grad_() for each in model.modules() if hasattr(each, "weight")],
        lambda model: setattr(model.lm_head.weight, "requires_grad", True),
    ],
)
def test_unfreezing_replaced_layers_warns_once_at_the_users_line(kit, ask):
    model = kit.patched()
    replaced = kit.replaced(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="dense and slow again"):
            ask(model)
        assert kit.replaced(model) == replaced
        warnings.simplefilter("default")
        ask(model)
        warnings.simplefilter("always")
        ask(model), model.requires_grad_(False), model.transformer.ln_f.requires_grad_()
    assert [each.filename for each in caught] == [__file__]
    assert kit.replaced(model) != replaced


def mlp(_):
    return torch.nn.Sequential(torch.nn.Linear(256, 256), torch.nn.GELU(), torch.nn.Linear(256, 256))


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [
        ("llama", "lm_head"),
        ("llama", "norm|embed"),
        ("llama", "q_proj|v_proj"),
        ("llama", "proj|lm_head"),
        ("mixtral", "experts.down"),
        ("mixtral", "norm"),
        ("mlp", "bias"),
        ("mlp", "weight"),
    ],
)
def test_unpatch_gives_back_the_flags_that_the_model_had(kit, kind, pattern):
    model = (mlp if kind == "mlp" else kit.model)(kind)
    for name, parameter in model.named_parameters():
        parameter.requires_grad = bool(re.search(pattern, name))
    before = trainable(model)
    config = ta.ApproxConfig(exclude=["*.gate_up_proj.0"] if kind == "mixtral" else [])
    assert kit.replaced(ta.patch(model, config))
    assert trainable(ta.unpatch(model)) == before != {}


def freeze_by_loop(model):
    for parameter in model.parameters():
        parameter.requires_grad = False


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
@pytest.mark.parametrize(
    "change",
    [
        freeze_by_loop,
        lambda model: model.base_model.requires_grad_(False),
        lambda model: model.requires_grad_(False).get_input_embeddings().requires_grad_(),
        lambda model: [
            each.weight.requires_grad_(False) for name, each in model.named_modules() if "_proj" in name
        ],
    ],
)
def test_freezing_a_patched_model_has_the_dense_models_effect_after_unpatch(kit, kind, change):
    model, dense = kit.patched(kind), kit.model(kind)
    change(model), change(dense)
    assert trainable(ta.unpatch(model)) == trainable(dense)
