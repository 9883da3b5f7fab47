"""Removing whatever noise a model describes: what ``denoise()`` does without a sigma."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.learned import LearnedHOSVD
from torch_hosvd.learned.files import SHIPPED
from torch_hosvd.names import PRESETS
from torch_hosvd.noise import NoiseModel
from torch_hosvd.noise.anscombe import keeping_mean, stabilised
from torch_hosvd.noise.whitening import whitened
from torch_hosvd.ops.windows import window_sum
from torch_hosvd.stage import Tile

# The transforms around the denoiser hold several copies of what they work on, so large images go
# in overlapping parts. These start at multiples of every stage's stride, and so share its grid.
CELL, HALO, PART = 20, 80, 2000
SHRINK, SMALL_LEVEL, SMALL_SHARE = 4, 0.3, 0.7  # of the copy that shows a camera's blotches
SOFTENING = 0.15  # the most that it moves a pixel, in noise levels; fitted to the PolyU pairs


def learned(preset: str, device: torch.device, noise: str = "white") -> LearnedHOSVD:
    """The shared, frozen denoiser for a kind of noise, at that preset or the largest that there is."""
    path, largest = SHIPPED[noise]
    return _load(path, min(preset, largest, key=PRESETS.index), device)


@functools.cache
def _load(path: Path, preset: str, device: torch.device) -> LearnedHOSVD:
    with torch.inference_mode(False):  # it outlives this call
        return LearnedHOSVD(preset, weights=path).to(device)


@torch.no_grad()
def remove_noise(x: Tensor, model: NoiseModel, preset: str, strength: float = 1.0) -> Tensor:
    """Remove the model's noise, times ``strength``, from floating ``(B, C, H, W)``."""
    if model.channels != x.shape[1]:
        raise ValueError(
            f"noise describes {model.channels} channels, but the image has {x.shape[1]}. "
            "Measure it on an image of the same kind."
        )
    denoiser = learned(preset, x.device, "white" if model.kind == "poisson" else model.kind)
    if strength == 0 or is_plain(model):
        return denoiser(x, strength * model.sigma)
    if model.kind == "camera":
        return _in_parts(lambda part: _camera(denoiser, part, model, strength), x)
    if model.kind != "poisson":
        return _in_parts(lambda part: whitened(denoiser, part, model, strength), x)

    def run(part: Tensor) -> Tensor:
        gain, floor = (part.new_tensor(row).view(-1, 1, 1) for row in (model.gain, model.floor))
        return stabilised(denoiser, part, gain, floor, strength)

    return keeping_mean(_in_parts(run, x), x)


def remove_each(x: Tensor, models: Sequence[NoiseModel], preset: str, strength: float) -> Tensor:
    """The same with a model for each image; in one batch, if all are plain."""
    if all(map(is_plain, models)):
        sigma = torch.tensor([strength * model.sigma for model in models], dtype=torch.float64)
        return learned(preset, x.device)(x, sigma)
    results = [remove_noise(x[i : i + 1], m, preset, strength) for i, m in enumerate(models)]
    return results[0] if len(results) == 1 else torch.cat(results)


def is_plain(model: NoiseModel) -> bool:
    """Whether the model's ``sigma`` says all that there is to say."""
    variance = model.covariance[0][0]
    return (
        model.kind == "white"
        and not (model.level or model.spectrum)
        and all(
            v == variance * (c == d)
            for c, row in enumerate(model.covariance)
            for d, v in enumerate(row)
        )
    )


def _camera(denoiser: LearnedHOSVD, x: Tensor, model: NoiseModel, strength: float) -> Tensor:
    result = whitened(denoiser, x, model, strength)

    # Real shots have more fine noise at edges than simulated ones, and the stages keep it as detail.
    blurred = window_sum(F.pad(result, (1, 1, 1, 1), mode="replicate"), (0.075, 0.85, 0.075))
    most = SOFTENING * strength * model.sigma
    result += blurred.sub_(result).clamp_(-most, most)

    # Blotches wider than a patch show in a smaller copy, with half of what was removed put back.
    small, known = (F.avg_pool2d(image, SHRINK, ceil_mode=True) for image in (x, result))
    quick = learned("fast", x.device, "camera")
    change = whitened(quick, (small + known) / 2, model, strength * SMALL_LEVEL) - known
    change = F.interpolate(change, scale_factor=SHRINK, mode="bicubic")
    return result.add_(change[..., : x.shape[2], : x.shape[3]], alpha=SMALL_SHARE)


def _in_parts(run: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    height, width = x.shape[2:]
    cells = range(0, height, CELL), range(0, width, CELL)
    result = torch.empty_like(x)
    for tile in Tile(range(len(x)), *cells, (height, width), CELL, HALO).split((PART // CELL) ** 2):
        part = tile.crop(x).to(torch.promote_types(x.dtype, torch.float32))
        tile.interior(tile.crop(result)).copy_(tile.interior(run(part)))
    return result
