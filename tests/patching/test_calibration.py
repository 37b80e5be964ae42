import pickle
import weakref

import pytest
import torch
from torch import nn
from transformers import BatchEncoding, GPT2LMHeadModel

import torchapprox as ta
from torchapprox.patching.calibrate.calibration import calibrate
from torchapprox.patching.select.selection import select


def observe(model, batches):
    return calibrate(model, select(model, ta.ApproxConfig())[0], batches, seed=0, progress=False)


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.used, self.rare = nn.Linear(256, 256), nn.Linear(256, 256)

    def forward(self, values, rare=False):
        return self.rare(values) if rare else self.used(values)


def test_calibration_takes_out_the_huge_directions(kit):
    def rows(count):
        return torch.randn(count, 256) + 100 * torch.randn(count, 2) @ directions

    directions, model = torch.randn(2, 256), Branches()
    fresh = rows(100)
    exact = model(fresh)
    ta.patch(model, calibration=(rows(200) for _ in range(2)))
    assert kit.error(model(fresh), exact) < 1e-3


@pytest.mark.parametrize("fault", ["8 rows", "dead channel", "all zero", "NaN rows"])
def test_poor_calibration_stays_close_to_the_uncalibrated_result(kit, fault):
    rows = torch.randn(8 if fault == "8 rows" else 300, 256)
    if fault == "dead channel":
        rows[:, 5] = 0
    elif fault == "all zero":
        rows.zero_()
    elif fault == "NaN rows":
        rows[:7, 5] = torch.nan
    model, plain, fresh = Branches(), Branches(), torch.randn(200, 256)
    plain.load_state_dict(model.state_dict())
    exact = model(fresh)
    ta.patch(model, calibration=[rows])
    assert kit.error(model(fresh), exact) < 1.5 * kit.error(ta.patch(plain)(fresh), exact)
    expected = {"8 rows": "only 8 rows", "NaN rows": "ignored 7 rows"}.get(fault, "1 given batch.")
    assert expected in str(ta.report(model))


def test_a_layer_never_reached_is_uncalibrated_and_reported(kit):
    model, fresh = Branches(), torch.randn(50, 256)
    exact = model(fresh, rare=True)
    ta.patch(model, calibration=[torch.randn(200, 256)])
    assert (model.used.calibrated, model.rare.calibrated) == (True, False)
    assert "no calibration row reached it" in kit.notes(model)["rare"]
    assert kit.error(model(fresh, rare=True), exact) < 0.015
    assert "not called on these inputs" in ta.report(model, fresh).layers[1].note


def test_a_language_model_tops_up_too_few_rows_with_random_tokens(kit):
    model = ta.patch(kit.model(), calibration=[kit.tokens(1, 8)])
    assert "random tokens were added" in str(ta.report(model))
    exact = kit.output(kit.model())
    assert kit.error(kit.output(model), exact) < 1.2 * kit.error(kit.output(kit.patched()), exact)


@pytest.mark.parametrize(("bits", "passes"), [(8, [512]), (5, [1024, 1024])])
def test_a_large_model_at_8_bits_reads_half_the_tokens_once(kit, monkeypatch, bits, passes):
    monkeypatch.setattr("torchapprox.patching.calibrate.calibration.RANDOM_TOKENS", 1024)
    monkeypatch.setattr("torchapprox.patching.calibrate.calibration._MANY_WEIGHTS", 1)
    model, read = kit.model(), []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, given: read.append(given[0].numel()))
    calibrate(model, select(model, ta.ApproxConfig(bits=bits))[0], None, seed=0, progress=False)
    assert read == pytest.approx(passes, abs=model.config.n_positions)  # rounded up to whole texts


def test_a_model_that_needs_more_than_tokens_is_patched_uncalibrated_with_a_warning(kit):
    class Conditioned(GPT2LMHeadModel):
        def forward(self, input_ids, condition):
            return super().forward(input_ids).logits + condition

    model = Conditioned(kit.model().config)
    with pytest.warns(UserWarning, match="could not calibrate itself"):
        ta.patch(model)
    assert len(kit.replaced(model)) == 8  # not the head


@pytest.mark.parametrize("kind", ["gpt2", "opt", "bert"])
def test_what_stands_in_the_padding_changes_nothing(kit, kind):
    tokens = kit.tokens(8, 32)
    mask = (torch.arange(32) < torch.arange(18, 34, 2)[:, None]).long()
    batches = [
        BatchEncoding({"input_ids": tokens.where(mask == 1, pad), "attention_mask": mask}) for pad in (0, 7)
    ]
    seen = observe(kit.model(kind), batches[:1])
    assert {statistics.count for statistics in seen.statistics.values()} == {int(mask.sum())}
    kit.assert_same_state(*(ta.patch(kit.model(kind), calibration=[batch]) for batch in batches))


def test_an_encoder_and_a_decoder_of_one_length_each_follow_their_own_mask(kit):
    positions = torch.arange(32).expand(8, 32)
    batch = {
        "input_ids": kit.tokens(8, 32),
        "attention_mask": (positions < 20).long(),
        "labels": kit.tokens(8, 32, seed=1).where(positions < 25, -100),
    }
    for name, statistics in observe(kit.model("t5"), [batch]).statistics.items():
        reads_encoder = name.startswith("encoder") or name.endswith(
            ("EncDecAttention.k", "EncDecAttention.v")
        )
        assert statistics.count == 8 * (20 if reads_encoder else 25), name


def test_layers_that_read_one_tensor_share_its_statistics(kit):
    statistics = observe(kit.model("llama"), [kit.tokens(8)]).statistics
    groups = {}
    for name, each in statistics.items():
        groups.setdefault(id(each), []).append(name.rpartition(".")[2].removesuffix("_proj"))
    assert list(groups.values()) == [["q", "k", "v"], ["o"], ["gate", "up"], ["down"], ["lm_head"]]
    assert {each.count for each in statistics.values()} == {8 * 24}


def test_memory_does_not_grow_from_8_batches_to_512():
    def held(count):
        alive, most = weakref.WeakSet(), 0

        def batches():
            nonlocal most
            for _ in range(count):
                alive.add((batch := torch.randn(192, 256)).untyped_storage())
                most = max(most, len(alive))
                yield batch

        seen = observe(Branches(), batches())
        assert seen.statistics["used"].count == 192 * count
        return most, len(pickle.dumps(seen))

    (few_batches, few_bytes), (many_batches, many_bytes) = held(8), held(512)
    assert many_batches == few_batches <= 3
    assert many_bytes <= 1.05 * few_bytes


@pytest.mark.parametrize(
    "form", [lambda x: x, lambda x: [(x,)], lambda x: {"values": x}, lambda x: [[x, False]]]
)
def test_every_form_of_batch_gives_the_same_layer(kit, form):
    rows, first, second = torch.randn(200, 256), Branches(), Branches()
    second.load_state_dict(first.state_dict())
    kit.assert_same_state(ta.patch(first, calibration=[rows]), ta.patch(second, calibration=form(rows)))


def test_batch_norm_statistics_are_untouched():
    model = nn.Sequential(nn.Linear(256, 256), nn.BatchNorm1d(256))
    ta.patch(model, calibration=[torch.randn(200, 256)])
    assert model[1].training
    assert model[1].num_batches_tracked == 0


def test_no_batches_and_untokenized_text_are_refused(kit):
    with pytest.raises(ValueError, match="no batches"):
        ta.patch(kit.model(), calibration=iter([]))
    with pytest.raises(TypeError, match="tokenize it first"):
        ta.patch(kit.model(), calibration=["some text"])
