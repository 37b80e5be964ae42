"""Made-up images with the statistics of photographs: edges, flat areas and texture at every scale.

They follow the "dead leaves" model, in which shapes of many sizes fall on one another.
"""

import torch
from torch import Tensor

_FEWEST_LEAVES, _MOST_LEAVES = 30, 600
_SMALLEST_LEAF, _LARGEST_LEAF = 0.015, 0.5  # radii, as shares of the image's side
_LARGEST_CANVAS = 256  # a larger image is painted at this size and enlarged


def made_up_image(channels: int, height: int, width: int, generator: torch.Generator) -> Tensor:
    """(channels, height, width) float32 values from -1, which is black, to 1."""

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")

    side = min(max(height, width, 2), _LARGEST_CANVAS)
    count = int(_FEWEST_LEAVES * (_MOST_LEAVES / _FEWEST_LEAVES) ** float(uniform()))
    leaf = _top_leaves(uniform(count, 5), side)
    saturation = 0.35 * uniform()
    colours = 1.8 * uniform(count + 1) - 0.9 + saturation * normal(channels, count + 1)
    # Most leaves are nearly smooth, as skies and walls are, and a few are rough.
    roughness, shading = 0.4 * uniform(count + 1) ** 3, 0.25 * uniform(count + 1)
    noise = normal(2, 1, side, side) + saturation * normal(2, channels, side, side)
    image = (
        colours[:, leaf] + roughness[leaf] * _filtered(noise[0], 0.8) + shading[leaf] * _filtered(noise[1], 2)
    )
    blurred = torch.nn.functional.avg_pool2d(image, 3, stride=1, padding=1, count_include_pad=False)
    image = image.lerp(blurred, uniform())
    return torch.nn.functional.interpolate(image[None], (height, width), mode="bilinear")[0].clamp(-1, 1)


def _top_leaves(draws: Tensor, side: int) -> Tensor:
    """For each pixel, the number of the last leaf that covers it, or 0 for the background.

    `draws` holds five uniform numbers for each leaf, which place, size, stretch and turn it.
    """
    places = torch.linspace(0, 1, side, dtype=torch.float32, device="cpu")
    top = torch.zeros(side, side, dtype=torch.int64, device="cpu")
    for number, (x, y, size, stretch, turn) in enumerate(draws, 1):
        radius = 1 / (1 / _LARGEST_LEAF + size * (1 / _SMALLEST_LEAF - 1 / _LARGEST_LEAF))
        cos, sin = (turn * torch.pi).cos(), (turn * torch.pi).sin()
        right, down = places - x, places[:, None] - y
        along, across = (right * cos + down * sin) / 4**stretch, down * cos - right * sin
        distance = along.hypot(across) if number % 2 else along.abs().maximum(across.abs())
        top.masked_fill_(distance < radius, number)
    return top


def _filtered(noise: Tensor, slope: float) -> Tensor:
    """White noise, made to fall as frequency to the power of `-slope`, with a variance of 1."""
    side = noise.shape[-1]
    steps = torch.fft.fftfreq(side, 1 / side, dtype=torch.float32, device="cpu")
    frequencies = steps[:, None].hypot(steps[: side // 2 + 1]).clamp(min=1)
    field = torch.fft.irfft2(torch.fft.rfft2(noise) / frequencies**slope, (side, side))
    return field / field.std()
