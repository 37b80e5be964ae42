import copy

import peft
import pytest
import torch
import transformers as tf
from torch import nn

import torchapprox as ta

pytestmark = pytest.mark.skipif(ta.kernel_name() == "torch", reason="convolutions need a native kernel")


class Padded(nn.Conv2d):
    def _conv_forward(self, input, weight, bias):
        return super()._conv_forward(nn.functional.pad(input, (1, 1, 1, 1)), weight, bias)


def network():
    return nn.Sequential(
        nn.Conv2d(3, 64, 3),
        nn.Conv2d(64, 128, 3, padding=1),
        nn.Conv2d(128, 128, 3, groups=128),
        nn.Conv2d(128, 128, 1),
        nn.utils.parametrizations.weight_norm(nn.Conv2d(128, 128, 1)),
        Padded(128, 128, 3),
        nn.Conv2d(128, 16, 1),
    ).eval()


def replaced(model):
    return [name for name, module in model.named_modules() if isinstance(module, ta.ApproxConv)]


def test_the_shapes_that_gain_are_replaced_and_the_report_says_why_the_rest_are_not(kit):
    exact, images = network(), torch.randn(6, 3, 12, 12)
    model = ta.patch(copy.deepcopy(exact), calibration=[images[:4]])
    assert replaced(model) == ["1", "3"]
    reasons = {"0": "raw input", "2": "depthwise", "4": "parametrized", "5": "of its own", "6": "too small"}
    assert all(reason in kit.notes(model)[name] for name, reason in reasons.items())
    report = ta.report(model, [images[4:]], exact)
    assert report.output_error == pytest.approx(kit.error(model(images[4:]), exact(images[4:])), rel=1e-3)
    assert all(0.5 < layer.input_error / layer.error < 2 for layer in report.replaced)
    assert replaced(ta.patch(network(), ta.ApproxConfig(exclude="1"))) == ["3"]
    with pytest.warns(UserWarning, match="replaced no layer"):
        assert "default layer" in kit.notes(ta.patch(network(), ta.ApproxConfig.first_order()))["1"]


def test_a_budget_holds_on_fresh_images(kit):
    exact, images = network(), torch.randn(40, 3, 12, 12)
    default = kit.error(ta.patch(copy.deepcopy(exact), calibration=[images])(images), exact(images))
    model = ta.patch(copy.deepcopy(exact), ta.ApproxConfig(max_error=0.8 * default), list(images.split(4)))
    fresh = torch.randn(8, 3, 12, 12)
    assert replaced(model) and 0 < kit.error(model(fresh), exact(fresh)) < 0.8 * default


def test_a_resnet_saves_reloads_adapts_and_unpatches(kit, tmp_path):
    config = tf.ResNetConfig(
        embedding_size=64, hidden_sizes=[128], depths=[1], layer_type="basic", image_size=32
    )
    exact, images = tf.ResNetModel(config).eval(), torch.randn(2, 3, 32, 32)
    model = ta.patch(copy.deepcopy(exact))
    assert len(replaced(model)) == 2 and all(model.get_submodule(name).calibrated for name in replaced(model))
    model.save_pretrained(tmp_path)
    loaded = tf.AutoModel.from_pretrained(tmp_path)
    assert loaded.config.quantization_config.to_dict()["format_version"] == 5
    assert torch.equal(loaded(images)[0], model(images)[0])
    assert ta.report(loaded).to_dict() == ta.report(model).to_dict()

    adapted = peft.get_peft_model(loaded, peft.LoraConfig(target_modules=replaced(loaded)))
    adapted(images)[0].sum().backward()
    assert all(each.grad.any() for name, each in adapted.named_parameters() if "lora_B" in name)
    ta.unpatch(model)
    assert [*map(type, model.modules())] == [*map(type, exact.modules())]
    assert 0 < kit.error(model(images)[0], exact(images)[0]) < 0.02
