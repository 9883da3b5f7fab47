"""Removing whatever noise a model describes: what ``denoise()`` does without a sigma."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import tiling
from torch_hosvd.learned.model import LearnedHOSVD, shipped
from torch_hosvd.noise import NoiseModel
from torch_hosvd.noise.anscombe import keeping_mean, stabilised
from torch_hosvd.noise.whitening import whitened
from torch_hosvd.ops.windows import window_sum
from torch_hosvd.tiling import Tile

# The transforms around the denoiser hold several copies of what they work on, so large images go
# in overlapping parts. These start at multiples of every stage's stride, and so share its grid.
CELL, HALO, PART = 20, 80, 2000
SHRINK, SMALL_STRENGTH, SMALL_SHARE = 4, 0.3, 0.7  # of the copy that shows a camera's blotches
SOFTENING = 0.15  # the most that it moves a pixel, in sigmas; fitted to the PolyU pairs


def remove_noise(x: Tensor, models: Sequence[NoiseModel], preset: str, strength: float) -> Tensor:
    """Remove each image's noise, times ``strength``, from floating ``(B, C, H, W)``."""
    if models[0].channels != x.shape[1]:
        raise ValueError(
            f"noise describes {models[0].channels} channels, but the image has {x.shape[1]}. "
            "Measure it on an image of the same kind."
        )
    if len(set(models)) == 1:
        return _remove(x, models[0], preset, strength)
    if all(map(_is_plain, models)):
        sigma = torch.tensor([strength * model.sigma for model in models], dtype=torch.float64)
        return shipped(preset, x.device)(x, sigma)
    return torch.cat([_remove(x[i : i + 1], m, preset, strength) for i, m in enumerate(models)])


def _remove(x: Tensor, model: NoiseModel, preset: str, strength: float) -> Tensor:
    denoiser = shipped(preset, x.device, "white" if model.kind == "poisson" else model.kind)
    if strength == 0 or _is_plain(model):
        return denoiser(x, strength * model.sigma)
    if model.kind == "camera":
        return _in_parts(lambda part: _camera(denoiser, part, model, strength), x)
    if model.kind != "poisson":
        return _in_parts(lambda part: whitened(denoiser, part, model, strength), x)

    def run(part: Tensor) -> Tensor:
        gain, floor = (part.new_tensor(row).view(-1, 1, 1) for row in (model.gain, model.floor))
        return stabilised(denoiser, part, gain, floor, strength)

    return keeping_mean(_in_parts(run, x), x)


def _is_plain(model: NoiseModel) -> bool:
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
    quick = shipped("fast", x.device, "camera")
    change = whitened(quick, (small + known) / 2, model, strength * SMALL_STRENGTH) - known
    change = F.interpolate(change, scale_factor=SHRINK, mode="bicubic")
    return result.add_(change[..., : x.shape[2], : x.shape[3]], alpha=SMALL_SHARE)


def _in_parts(run: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    def job(tile: Tile) -> Tensor:
        return run(tile.crop(x).to(torch.promote_types(x.dtype, torch.float32)))

    tiles = Tile.of_cells(x, CELL, HALO).split((PART // CELL) ** 2)
    return tiling.stitch(tiling.in_turn(job, tiles), torch.empty_like(x))
