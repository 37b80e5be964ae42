"""`torchapprox bench` on encoder-decoders and vision models."""

import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from scipy.io import wavfile

import torchapprox as ta
from torchapprox.bench import generation, models

pytestmark = pytest.mark.usefixtures("brief_calibration")
SIZES = {"hidden_size": 256, "intermediate_size": 256, "num_attention_heads": 4, "num_hidden_layers": 1}
IMAGE = {"image_size": 32, "patch_size": 8}


@pytest.fixture(autouse=True)
def _patch_even_where_int8_is_slow(monkeypatch):
    monkeypatch.setattr("torchapprox.ops.has_quick_int8", lambda device: True)


@torch.inference_mode()
def test_a_text_encoder_decoder_is_scored_on_the_exact_models_own_tokens(bench, tiny_t5, prose, prose_file):
    results = bench(
        "--text", prose_file, "--context", 20, "--windows", 2, "--batch", 2, "--decode", 5, model=tiny_t5
    )
    assert results["protocol"]["predicted_tokens"] == 10
    assert "encoding 2 x 20 tokens and generating 5" in results["printed"]
    model = models.load_model(str(tiny_t5))
    ids = models.load_tokenizer(str(tiny_t5))(prose, return_tensors="pt").input_ids[0, :40].view(2, 20)
    labels = model.generate(ids, attention_mask=torch.ones_like(ids), min_new_tokens=5, max_new_tokens=5)[
        :, 1:
    ]
    exact = model(ids, labels=labels.contiguous())
    ours = ta.patch(model)(ids, labels=labels.contiguous())
    gaps = exact.logits.log_softmax(2) - ours.logits.log_softmax(2)
    assert [run["perplexity"] for run in results["runs"]] == pytest.approx(
        [exact.loss.exp().item(), ours.loss.exp().item()], 1e-3
    )
    assert (
        0
        < results["runs"][1]["kl"]
        == pytest.approx((exact.logits.softmax(2) * gaps).sum(2).mean().item(), 0.05)
    )


def test_an_encoder_decoder_that_wants_to_stop_still_does_all_the_work(tiny_t5):
    model, ids = models.load_model(str(tiny_t5)), torch.randint(256, (1, 8))
    model.generation_config.eos_token_id = int(generation.generate(model, ids, 1).sequences[0, -1])
    assert generation.generate(model, ids, 6).sequences.shape == (1, 7)


def test_whisper_is_scored_on_every_window_of_its_files(bench, tmp_path):
    folder = tmp_path / "whisper"
    halves = {"layers": 1, "attention_heads": 4, "ffn_dim": 256}
    config = transformers.WhisperConfig(
        vocab_size=256,
        d_model=256,
        max_source_positions=50,
        begin_suppress_tokens=None,
        **dict.fromkeys(["pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"], 0),
        **{f"{half}_{name}": value for half in ("encoder", "decoder") for name, value in halves.items()},
    )
    transformers.WhisperForConditionalGeneration(config).save_pretrained(folder)
    transformers.WhisperFeatureExtractor(chunk_length=1).save_pretrained(folder)
    wavfile.write(tmp_path / "a.wav", 8000, torch.randn(20_000).numpy() / 4)
    results = bench("--audio", tmp_path / "a.wav", "--batch", 2, "--decode", 4, model=folder)
    assert (results["protocol"]["windows"], results["protocol"]["predicted_tokens"]) == (3, 12)
    exact, default = results["runs"]
    assert default["layers_replaced"] >= 16 and exact["kl"] == 0 < default["kl"] < 0.001


@pytest.mark.parametrize("family", ["vit", "clip"])
@torch.inference_mode()
def test_a_vision_model_is_scored_on_its_last_hidden_state(bench, tmp_path, family):
    if family == "vit":
        model = transformers.ViTForImageClassification(transformers.ViTConfig(**SIZES, **IMAGE))
    else:
        text = {**SIZES, "vocab_size": 8, "bos_token_id": 0, "eos_token_id": 1}
        model = transformers.CLIPModel(transformers.CLIPConfig(text_config=text, vision_config=SIZES | IMAGE))
    processor = transformers.ViTImageProcessorPil(size={"height": 32, "width": 32})
    for part in (model, processor):
        part.save_pretrained(tmp_path / family)
    images = [
        Image.fromarray(each)
        for each in np.random.default_rng(0).integers(256, size=(3, 20, 40, 3), dtype="u1")
    ]
    for index, image in enumerate(images):
        image.save(tmp_path / f"{index}.png")
    results = bench("--images", tmp_path, "--batch", 2, model=tmp_path / family)
    assert (results["protocol"]["windows"], results["runs"][1]["layers_replaced"] >= 6) == (3, True)
    tower, pixels = models.load_model(str(tmp_path / family)), processor(images, return_tensors="pt")
    exact = tower(**pixels)[0]
    error = (ta.patch(tower)(**pixels)[0] - exact).norm() / exact.norm()
    assert 0 < results["runs"][1]["error"] == pytest.approx(error.item(), 0.05)


def patched_error(kit, model, inputs):
    exact = model.eval()(inputs).logits
    return kit.error(ta.patch(model)(inputs).logits, exact)


@pytest.mark.parametrize("family", ["tiny_encoder", "tiny_llama"])
@torch.no_grad()
def test_a_cross_encoder_is_scored_with_its_head(kit, bench, request, prose, prose_file, tmp_path, family):
    body = request.getfixturevalue(family)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        body, num_labels=8, dtype="float32"
    )
    tokenizer = models.load_tokenizer(str(body))
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path / "ranker")
    results = bench("--text", prose_file, "--context", 32, "--windows", 1, model=tmp_path / "ranker")
    ids = tokenizer(prose, max_length=32, truncation=True, return_tensors="pt").input_ids
    errors = [run["head_error"] for run in results["runs"]]
    assert errors == [0, pytest.approx(patched_error(kit, model, ids), 0.05)] and errors[1] > 0
    assert "head included" in results["printed"] and "Head error" in results["printed"]


@torch.no_grad()
def test_wav2vec2_is_scored_with_its_head(kit, bench, command, tmp_path):
    convolutions = {"conv_dim": [16, 16], "conv_stride": [16, 20], "conv_kernel": [16, 25]}
    config = transformers.Wav2Vec2Config(**SIZES, **convolutions, num_conv_pos_embeddings=4)
    model, extractor = transformers.Wav2Vec2ForCTC(config), transformers.Wav2Vec2FeatureExtractor()
    extractor.save_pretrained(tmp_path / "model")
    as_published = {key: each for key, each in model.state_dict().items() if "masked_spec" not in key}
    model.save_pretrained(tmp_path / "model", state_dict=as_published)
    assert command("convert", tmp_path / "model", tmp_path / "out").status == 0
    sound = torch.randn(8000).numpy() / 4
    wavfile.write(tmp_path / "a.wav", 16_000, sound)
    results = bench("--audio", tmp_path / "a.wav", "--exact", tmp_path / "model", model=tmp_path / "out")
    error = patched_error(
        kit, model, extractor(sound, sampling_rate=16_000, return_tensors="pt").input_values
    )
    assert error > 0 and [run["head_error"] for run in results["runs"]] == pytest.approx(
        [0, error, error], 0.05
    )


@torch.no_grad()
def test_a_converted_folder_is_scored_as_it_is(
    bench, command, refusal, tiny_model, tiny_llama, prose, prose_file, tmp_path
):
    out, text = tmp_path / "out", ("--text", prose_file, "--windows", 1)
    assert command("convert", tiny_model, out, "--bits", 4, "--include", "*.c_fc").status == 0
    ids = models.load_tokenizer(str(out))(prose, return_tensors="pt").input_ids[:, :64]
    exact, saved = (models.load_model(str(each))(ids, labels=ids) for each in (tiny_model, out))
    gaps = exact.logits.log_softmax(2) - saved.logits.log_softmax(2)
    alone, beside = bench(*text, model=out), bench(*text, "--exact", tiny_model, model=out)
    assert [run["name"] for run in alone["runs"]] == ["unpatched", "saved"]
    assert [run["name"] for run in beside["runs"]] == ["exact", "saved", "default"]
    for results in (alone, beside):
        assert results["runs"][1]["perplexity"] == pytest.approx(saved.loss.exp().item(), 1e-4)
    kl = (exact.logits.softmax(2) * gaps)[:, :-1].sum(2).mean().item()
    assert beside["runs"][1]["kl"] == pytest.approx(kl, 0.05) and "--exact" in alone["warnings"][0]
    assert "model_type differs" in refusal("bench", "--model", out, "--exact", tiny_llama)
