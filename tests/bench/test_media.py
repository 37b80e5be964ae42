import wave

import numpy as np
import pytest
import transformers
from PIL import Image
from scipy.io import wavfile

from torchapprox.bench import media


def tone(rate):
    return np.sin(2 * np.pi * 440 * np.arange(rate) / rate) / 2


def assert_is_the_tone(path):
    np.testing.assert_allclose(media.read_sound(path, 16_000)[100:-100], tone(16_000)[100:-100], atol=0.01)


@pytest.mark.parametrize(
    ("rate", "dtype", "scale", "offset"),
    [(8000, "u1", 2**7, 128.5), (44_100, "i2", 2**15, 0), (48_000, "i4", 2**31, 0), (16_000, "f4", 1, 0)],
)
@pytest.mark.parametrize("gains", [[1], [1.5, 0.5]])
def test_any_rate_depth_and_channels_give_the_same_sound(tmp_path, rate, dtype, scale, offset, gains):
    wavfile.write(tmp_path / "a.wav", rate, (np.outer(tone(rate), gains) * scale + offset).astype(dtype))
    assert_is_the_tone(tmp_path / "a.wav")


def test_samples_of_24_bits(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((1, 3, 22_050, 0, "NONE", ""))
        file.writeframes((tone(22_050) * 2**31).astype("<i4").view("u1").reshape(-1, 4)[:, 1:].tobytes())
    assert_is_the_tone(tmp_path / "a.wav")


@pytest.mark.parametrize("content", [b"", b"ID3" + bytes(64), b"RIFF\x24\0\0\0WAVEfmt "])
def test_what_is_not_a_wav_file_is_refused(tmp_path, content):
    (tmp_path / "a.wav").write_bytes(content)
    with pytest.raises(ValueError, match=r"a\.wav as an uncompressed WAV file"):
        media.read_sound(tmp_path / "a.wav", 16_000)


def test_a_file_without_samples_is_refused(tmp_path):
    wavfile.write(tmp_path / "a.wav", 8000, np.zeros(0, "i2"))
    with pytest.raises(ValueError, match="holds no sound"):
        media.read_sound(tmp_path / "a.wav", 16_000)


def test_a_folder_gives_its_visible_images_and_bad_paths_are_named(tmp_path):
    transformers.ViTImageProcessorPil(size={"height": 8, "width": 8}).save_pretrained(tmp_path)

    def read(path):
        return media.image_pixels(str(tmp_path), [path])

    with pytest.raises(ValueError, match="holds no file that ends in"):
        read(tmp_path)
    Image.new("L", (5, 9), 255).save(tmp_path / "a.JPG")
    Image.new("RGBA", (9, 5), "black").save(tmp_path / "b.png")
    (tmp_path / "._a.JPG").write_text("macOS's metadata")
    assert [(each.shape, float(each.mean())) for each in read(tmp_path)] == [((3, 8, 8), 1), ((3, 8, 8), -1)]
    with pytest.raises(ValueError, match="as an image"):
        read(tmp_path / "._a.JPG")
    with pytest.raises(ValueError, match="no file or folder"):
        read(tmp_path / "absent.png")
