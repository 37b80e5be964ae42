import copy

import pytest
import torch
import transformers
from torch import nn

import torchapprox as ta
from torchapprox.patching.calibrate.made_up.images import made_up_image
from torchapprox.patching.calibrate.made_up.speech import RATE, log_mel, made_up_speech

BLOCK = {"hidden_size": 256, "intermediate_size": 320, "num_hidden_layers": 1, "num_attention_heads": 4}
VISION = {**BLOCK, "image_size": 32, "patch_size": 8}
TEXT = {**BLOCK, "vocab_size": 300, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
WAVE = {**BLOCK, "conv_dim": [16, 16], "conv_stride": [40, 40], "conv_kernel": [40, 40]}


def build(kind, **settings):
    return transformers.AutoModel.from_config(transformers.AutoConfig.for_model(kind, **settings)).eval()


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def uncalibrated(kit, model):
    return [name for name in kit.replaced(model) if not model.get_submodule(name).calibrated]


def test_an_image_has_the_falling_spectrum_of_a_photograph():
    generator = seeded()
    images = torch.stack([made_up_image(3, 128, 96, generator) for _ in range(8)])
    assert images.shape == (8, 3, 128, 96)
    assert images.abs().max() <= 1
    power = torch.fft.rfft(images, dim=2).abs().square().mean((0, 1, 3))
    slope = (power[32] / power[4]).log() / torch.tensor(8.0).log()
    assert -2.5 < slope < -1


def test_the_spectrogram_is_that_of_whispers_feature_extractor():
    wave = made_up_speech(RATE, seeded())
    extractor = transformers.WhisperFeatureExtractor(chunk_length=1)
    expected = extractor(wave.numpy(), sampling_rate=RATE, return_tensors="pt").input_features[0]
    torch.testing.assert_close(log_mel(wave, 80), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["vit", "dinov2", "clip_vision_model", "siglip_vision_model"])
def test_an_image_model_calibrates_itself_and_stays_close(kit, kind):
    model, pixels = build(kind, **VISION), torch.randn(2, 3, 32, 32)
    exact = model(pixels)[0]
    ta.patch(model)
    assert kit.replaced(model)
    assert not uncalibrated(kit, model)
    assert "calibrated itself on made-up images" in str(ta.report(model))
    assert kit.error(model(pixels)[0], exact) < 0.02


def test_made_up_images_lower_the_error_on_a_smooth_picture(kit):
    ramp = torch.linspace(-1, 1, 32)
    pixels = torch.stack([ramp.expand(32, 32), (3 * ramp[:, None] * ramp).sin(), ramp[:, None] * ramp])[None]
    model = kit.model("vit")
    exact = model(pixels)[0]
    on_noise = ta.patch(copy.deepcopy(model), calibration=[torch.randn(16, 3, 32, 32)])
    assert kit.error(ta.patch(model)(pixels)[0], exact) < 0.8 * kit.error(on_noise(pixels)[0], exact)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_whisper_calibrates_its_encoder_decoder_and_head(kit, dtype):
    model = ta.patch(kit.model("whisper").to(dtype))
    assert "proj_out" in kit.replaced(model)
    assert not uncalibrated(kit, model)
    assert kit.error(kit.output(model.float(), "whisper"), kit.output(kit.model("whisper"), "whisper")) < 0.02


def test_a_model_of_waveforms_calibrates_itself_the_same_way_and_leaves_the_random_state(kit):
    first, wave = build("wav2vec2", **WAVE), torch.randn(1, RATE)
    second, exact = copy.deepcopy(first), first(wave)[0]  # each call draws from the global generator
    state = torch.get_rng_state()
    ta.patch(first)
    assert torch.equal(torch.get_rng_state(), state)
    assert not uncalibrated(kit, first)
    assert kit.error(first(wave)[0], exact) < 0.02
    kit.assert_same_state(first, ta.patch(second))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", ["clip", "siglip", "llava"])
def test_both_towers_of_a_larger_model_calibrate_themselves(kit, kind):
    extra = {"image_token_index": 299} if kind == "llava" else {}
    model = ta.patch(build(kind, vision_config=dict(VISION), text_config=dict(TEXT), **extra))
    in_blocks = {name for name in kit.replaced(model) if ".layers." in name}
    assert len({name.partition(".")[0] for name in in_blocks}) == 2
    assert not in_blocks & set(uncalibrated(kit, model))


def test_a_model_that_takes_another_shape_is_patched_uncalibrated_with_a_warning(kit):
    model, video = build("videomae", **VISION, num_frames=2), torch.randn(1, 2, 3, 32, 32)
    exact = model(video)[0]
    with pytest.warns(UserWarning, match="could not calibrate itself on made-up images") as caught:
        ta.patch(model)
    assert caught[0].filename == __file__
    assert uncalibrated(kit, model) == kit.replaced(model) != []
    assert kit.error(model(video)[0], exact) < 0.02


def test_enough_given_images_are_not_topped_up(kit):
    model = ta.patch(nn.Sequential(kit.model("vit")), calibration=[torch.randn(8, 3, 32, 32)])
    assert "made-up" not in str(ta.report(model))


def test_an_encoder_calibrates_on_the_tokens_that_open_and_close_a_text(kit):
    def error(**markers):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            model = build("bert", **BLOCK, vocab_size=20_000, **markers)
        nn.init.normal_(model.embeddings.word_embeddings.weight[-2:])
        ids, layer, rows = torch.tensor([[19_998, 5, 6, 19_999]]), "encoder.layer.0.attention.self.value", []
        model.get_submodule(layer).register_forward_pre_hook(lambda _, args: rows.append(args[0]))
        model(ids)
        exact = model.get_submodule(layer)(markers_rows := rows[0][0, [0, -1]])
        return kit.error(ta.patch(model).get_submodule(layer)(markers_rows), exact)

    assert error(cls_token_id=19_998, sep_token_id=19_999) < 0.3 * error()


def test_the_first_layers_of_an_image_model_get_more_directions_unless_k_is_given(kit):
    def ranks(config=None):
        model = ta.patch(kit.model("vit", num_hidden_layers=4), config)
        return [model.get_submodule(name).rank for name in kit.replaced(model)]

    assert ranks() == [32] * 3 + [16] * 22
    assert set(ranks(ta.ApproxConfig(k=16))) == {16}
