"""The noise that the weights are trained on: random sensors and cameras, and what is done after them.

The effects combine freely, so most examples are of no one kind. The clean picture is always what the
mean of many shots would show, as it is in real pairs: where noise is clipped, that is not the scene.
"""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise import synthesis
from torch_hosvd.training import scenes
from torch_hosvd.training.scenes import Rng, between, blur, clouds, normal

LEVEL = 1 / 255
# Rarer photons count as this many in a pixel. A lower level would make each stand out as detail.
LEAST_COUNT = 0.12
Pair = tuple[Tensor, Tensor]


class Shots(NamedTuple):
    """A clean ``(C, H, W)`` picture, and ``(N, C, H, W)`` noisy ones with the same kind of noise.

    In all but the first, counted photons are replaced by Gaussian noise that is as strong. They show
    how strong the noise is even where hardly a photon arrives.
    """

    clean: Tensor
    noisy: Tensor


def simulate(photos: Sequence[Tensor], size: int, channels: int, rng: Rng, count: int = 1) -> Shots:
    """``count`` shots of a random scene with random noise."""
    draw = rng.random()
    if not 0.13 < draw < 0.86:  # the same scenes without noise and with white noise alone
        scene = scenes.scene(photos, size, channels, rng, 0.3, scenes.textured)
        scene = scenes.graphic(photos, size, channels, rng) if rng.random() < 0.22 else scene
        if draw > 0.5:
            noise = LEVEL * between(1.5, 70, rng) * normal((count, *scene.shape), rng)
            shots = Shots(scene, scene + noise)
            return _saved(_clipped(shots), rng) if rng.random() < 0.11 * channels else shots
        shots = Shots(scene, scene.expand(count, -1, -1, -1))
        return _saved(shots, rng) if rng.random() < 0.2 else shots
    if draw > 0.75:
        return correlated(photos, size, channels, rng, count)
    if draw < (0.5 if channels == 3 else 0.24):
        shots = camera(photos, size, channels, rng, count)
    else:
        photons = rng.random() < 0.62
        scene = scenes.scene(
            photos, size, channels, rng, 0.45, scenes.specimen if photons else None
        )
        shots = _instrument(scene, photons, count, rng)
        if channels == 3 and rng.random() < 0.2:  # stains that have nothing in common
            others = [simulate(photos, size, 1, rng, count) for _ in range(2)]
            shots = Shots(
                *(
                    torch.cat([x[..., :1, :, :], *y], -3)
                    for x, *y in zip(shots, *others, strict=True)
                )
            )
    shots = _brightened(shots, rng) if rng.random() < 0.1 else shots
    return _framed(shots, rng) if rng.random() < 0.04 else shots


def camera(photos: Sequence[Tensor], size: int, channels: int, rng: Rng, count: int = 1) -> Shots:
    """As :func:`simulate`, with a colour camera's noise alone."""
    if channels == 1 and rng.random() < 0.45:  # one colour of a camera on a microscope
        shots = _developed(
            scenes.specimen(photos, size, rng).expand(3, -1, -1) * rng.uniform(0.4, 1),
            LEVEL * between(5, 45, rng),
            count,
            rng,
            linear=rng.random() < 0.65,
        )
        kept = int(rng.integers(3))
        return _rounded(Shots(*(x.narrow(-3, kept, 1) for x in shots)))
    if rng.random() < 0.2:  # a simpler camera, whose clean picture is compressed as its shots are
        scene = scenes.scene(photos, size, channels, rng, 0.9, scenes.textured)
        noisy, clean = synthesis.camera(
            scene, LEVEL * between(3, 16, rng), int(rng.integers(1 << 31))
        )
        return Shots(clean, noisy.expand(count, -1, -1, -1))
    if rng.random() < 0.35:
        scene = scenes.soft(photos, size, rng).expand(3, -1, -1)
    else:
        scene = scenes.scene(photos, size, 3, rng, 0.7, scenes.textured)
    shots = _camera(scene, count, rng)
    return Shots(*(x.mean(-3, keepdim=True) for x in shots)) if channels == 1 else shots


def correlated(
    photos: Sequence[Tensor], size: int, channels: int, rng: Rng, count: int = 1
) -> Shots:
    """As :func:`simulate`, with correlated Gaussian noise alone."""
    often = scenes.specimen if channels == 1 and rng.random() < 0.6 else scenes.textured
    scene, noise = _additive(scenes.scene(photos, size, channels, rng, 0.8, often), count, rng)
    return Shots(scene, scene + _spread(noise, rng))


def real(
    pairs: Sequence[Pair], photos: Sequence[Tensor], size: int, channels: int, rng: Rng
) -> Shots:
    """A random crop of one of the ``(noisy, clean)`` pairs.

    Pairs are few and soft, so some get a photo's detail, or more light.
    """
    both = torch.stack(pairs[int(rng.integers(len(pairs)))])
    top, left = (rng.integers(length - size + 1) for length in both.shape[2:])
    both = both[..., top : top + size, left : left + size]
    both = both.float() / (255 if both.dtype == torch.uint8 else 1)
    both = scenes.turn(both.flip(1) if rng.random() < 0.5 else both, int(rng.integers(8)))
    if channels == 1:
        one = both.narrow(1, int(rng.integers(both.shape[1])), 1)
        both = one if rng.random() < 0.4 else both.mean(1, keepdim=True)
    both = both.expand(-1, channels, -1, -1)
    if rng.random() < 0.35:
        other = scenes.scene(photos, size, channels, rng, 0.5, scenes.textured)
        other = other - blur(other, between(2, 30, rng))
        room = blur(both[1].clamp(0, 1) * (1 - both[1].clamp(0, 1)), 1) * between(0.8, 4, rng)
        both = (both + other * room).clamp(both.min(), both.max())
    shots = Shots(both[1], both[:1])
    return _brightened(shots, rng) if rng.random() < 0.25 else shots


def _instrument(scene: Tensor, photons: bool, count: int, rng: Rng) -> Shots:
    """A linear sensor, then perhaps a filter, a correction, clipping, resampling and JPEG."""
    clean, noise = (_counted if photons else _additive)(scene, count, rng)
    if rng.random() < (0.3 if photons else 0.2):
        noise = _spread(noise, rng)
    if len(scene) == 3 and rng.random() < 0.12:  # noise that the channels share
        noise = torch.lerp(noise, noise[:, :1] + 0.3 * noise[:, 1:2], rng.uniform(0.2, 1))
    if rng.random() < 0.16:
        noise = noise * _unevenness(scene.shape[1], rng)
    if rng.random() < 0.05:  # each row's own offset, as sCMOS cameras have
        rows = (
            normal((count, 1, scene.shape[1], 1), rng) * noise.abs().median() * rng.uniform(0, 0.4)
        )
        noise = noise + (rows if rng.random() < 0.5 else rows.mT)
    if rng.random() < 0.03:  # hot pixels are in every shot, and could be stars
        hot = torch.from_numpy(rng.random(scene.shape) < between(1e-4, 5e-3, rng))
        clean = clean + hot * noise.std() * between(8, 60, rng)
    shots = Shots(clean, clean + noise)
    displayable = noise.std() < 0.2 and clean.max() <= 1
    if displayable and rng.random() < 0.2:
        shots = _saved(_clipped(shots), rng)
    elif displayable and rng.random() < 0.3:
        shots = _rounded(_clipped(shots))
    return _resampled(shots, rng) if rng.random() < 0.16 else shots


def _additive(scene: Tensor, count: int, rng: Rng) -> tuple[Tensor, Tensor]:
    sigma = LEVEL * (between(1, 10, rng) if rng.random() < 0.25 else between(6, 70, rng))
    noise = sigma * normal((count, *scene.shape), rng)
    if rng.random() < 0.2:
        noise = noise * (0.6 * normal((len(scene), 1, 1), rng)).exp()
    if rng.random() < 0.12:  # any other dependence on brightness, speckle's included
        shape = (
            scene + 0.05 if rng.random() < 0.5 else (scene * rng.uniform(2, 5)).sin().abs() + 0.2
        )
        noise = noise * shape / shape.mean()
    return scene, noise


def _counted(scene: Tensor, count: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """Photons, from a hundredth of one in a pixel; a multiplier, as in an EMCCD, varies their size."""
    if rng.random() < 0.2:
        scene = scene ** rng.uniform(1.5, 3)
    mean = between(0.005, 1, rng) if rng.random() < 0.22 else between(1, 400, rng)
    if multiplied := rng.random() < 0.35:
        mean = between(0.3, 12, rng) if rng.random() < 0.7 else mean
    gain = (scene.mean() + 0.01) / mean
    if rng.random() < 0.4:
        gain = gain * (rng.uniform(0, 1.2) * normal((len(scene), 1, 1), rng)).exp()
    if rng.random() < 0.1:  # many stops of light in one frame
        light = clouds(scene.shape[1:], scene.shape[1] / 3, rng)
        scene = (scene + 0.05) * (
            rng.uniform(1, 7) * (light - light.min()) / (light.max() - light.min())
        ).exp()
    expected = scene / gain
    noise = expected.clamp_min(LEAST_COUNT).sqrt() * normal((count, *scene.shape), rng)
    noise[0] = torch.from_numpy(rng.poisson(expected.numpy())) - expected
    if multiplied:
        order = max(1, between(0.4, 8, rng))
        noise[0] = (
            torch.from_numpy(rng.gamma(order * (noise[0] + expected).round().numpy()) / order)
            - expected
        )
        noise[1:] *= math.sqrt(1 + 1 / order)
    if rng.random() < 0.7:
        read = between(0.05, 0.5 if multiplied else 1.5, rng) * math.sqrt(
            max(mean, 0.3) if rng.random() < 0.5 else 1
        )
        own = (rng.uniform(0, 0.45) * normal(scene.shape, rng)).exp() if rng.random() < 0.3 else 1
        noise += read * own * normal(noise.shape, rng)
    return scene, noise * gain


def _spread(noise: Tensor, rng: Rng) -> Tensor:
    """Correlate noise between pixels, by optics, a scanning beam or interpolation."""
    down = between(0.38, 1.4, rng)
    across = down if rng.random() < 0.75 else between(0.1, 1.6, rng)
    spread = blur(noise, *rng.permutation([down, across]).tolist())
    if rng.random() < 0.25:
        spread = spread + noise * rng.uniform(0, 0.3)
    if rng.random() < 0.08:  # sharpening
        spread = noise + (noise - spread) * rng.uniform(0.3, 2)
    return spread * noise.std() / spread.std().clamp_min(1e-12) * rng.uniform(0.5, 1)


def _unevenness(size: int, rng: Rng) -> Tensor:
    """A factor that changes across the frame, mostly smoothly."""
    field = clouds((size, size), size * between(0.12, 0.6, rng), rng)
    field = (field - field.mean()) / field.std()
    if rng.random() < 0.15:
        field = field.sign()
    return (between(0.15, 0.8, rng) * field).exp()


def _camera(scene: Tensor, count: int, rng: Rng) -> Shots:
    """A Bayer sensor's frame, developed plainly or by a camera's own smoothing and JPEG."""
    retouched = rng.random() < 0.55
    if rng.random() < 0.35:
        scene = scene * between(0.15, 1, rng)
    sigma = LEVEL * (between(1.5, 20, rng) if retouched else between(3, 45, rng))
    shots = _developed(scene, sigma, count, rng)
    if retouched:
        shots = _retouched(shots, sigma, rng)
    if rng.random() < 0.1:
        shots = _resampled(shots, rng)
    return _saved(shots, rng) if rng.random() < (0.85 if retouched else 0.12) else _rounded(shots)


def _developed(scene: Tensor, sigma: float, count: int, rng: Rng, linear: bool = False) -> Shots:
    """Mosaic, shot and read noise, clipping, demosaicing, white balance, colour matrix and tone."""
    balance = torch.tensor([rng.uniform(1.2, 2.5), 1.0, rng.uniform(1.2, 2.5)]).view(3, 1, 1)
    saturation, toe, gamma = rng.uniform(1.0, 2.0), between(0.02, 0.25, rng), rng.uniform(1.8, 2.6)
    if linear:
        saturation, toe, gamma = 1.0, 0.0, 1.0

    def saturated(x: Tensor, amount: float) -> Tensor:
        grey = 0.2 * x[..., :1, :, :] + 0.6 * x[..., 1:2, :, :] + 0.2 * x[..., 2:, :, :]
        return grey + (x - grey) * amount

    def toned(raw: Tensor) -> Tensor:
        linear = saturated((raw * balance).clamp_min(lowest), saturation).clamp_min(0)
        return ((linear + toe**gamma) ** (1 / gamma) - toe).clamp(0, 1)

    raw = saturated((scene + toe) ** gamma - toe**gamma, 1 / saturation) / balance
    variance = raw.clamp_min(0) + (float(raw.mean()) + 1e-3) * between(
        0.02, 3 / (1 + 5 * linear), rng
    )
    slope = gamma * (scene.mean() + toe) ** (gamma - 1)
    deviation = (variance / variance.mean()).sqrt() * sigma * slope / 2
    if rng.random() < 0.2:  # the correction for a lens's dark corners
        deviation = deviation * _unevenness(scene.shape[1], rng).sqrt()
    noise, mean = deviation * normal((count, 1, *scene.shape[1:]), rng), raw
    lowest = 0.0 if rng.random() < 0.75 else -math.inf
    if lowest == 0:  # the black level was subtracted, and what fell below it is lost
        noise, mean = (raw + noise).clamp_min(0) - raw, _mean_above_zero(raw, deviation)
    noise = _demosaiced(noise - (mean - raw), rng)
    return Shots(toned(mean), toned(mean + noise))


def _demosaiced(values: Tensor, rng: Rng) -> Tensor:
    """Keep one colour at each site, and interpolate the others, borrowing that colour's curvature."""
    sites = torch.zeros_like(values[0])
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    sites = sites.roll(rng.integers(2, size=2).tolist(), (1, 2))
    known = values * sites

    def around(x: Tensor, dim: int, step: int = 1) -> Tensor:
        return (x.roll(step, dim) + x.roll(-step, dim)) / 2

    filled = known + around(known, -1)
    filled = filled + around(filled, -2)
    filled[:, 1] = known[:, 1] + (around(known[:, 1], -1) + around(known[:, 1], -2)) / 2
    mosaic = known.sum(1, keepdim=True)
    curvature = mosaic - (around(mosaic, -1, 2) + around(mosaic, -2, 2)) / 2
    return filled + (1 - sites) * curvature * min(rng.uniform(0, 1.1), rng.uniform(0.5, 0.8))


def _retouched(shots: Shots, sigma: float, rng: Rng) -> Shots:
    """A camera's own denoising, which leaves the coarse noise and that at edges, and sharpening."""
    noise = shots.noisy - shots.clean
    noise = noise - blur(noise, 24)
    luma = noise.mean(1, keepdim=True)
    chroma = noise - luma
    fine, coarse = blur(luma, rng.uniform(0.5, 1.1)), blur(luma, rng.uniform(1.5, 5))
    luma = coarse + between(0.18, 1.1, rng) * (fine - coarse + rng.uniform(0, 1) * (luma - fine))
    chroma = torch.lerp(chroma, blur(chroma, between(0.7, 5, rng)), rng.uniform(0.7, 1) ** 0.3)
    noise = luma + chroma * between(0.4, 1.6, rng)
    if rng.random() < 0.6:
        edges = blur((shots.clean - blur(shots.clean, 1.5)).abs().mean(0, keepdim=True), 1.5)
        noise = noise * (1 + rng.uniform(0, 1.5) * edges / (edges + 0.02))
    if rng.random() < 0.3:  # coring: weak noise is flattened, and specks are left
        noise = noise * (noise.abs().mean(1, keepdim=True) / noise.std() + 0.3).clamp_max(1.5)
    noise = noise * (sigma / noise.std().clamp_min(1e-9))
    # No two shots line up exactly, so their mean is a little softer than any one.
    softer = (blur(shots.clean, rng.uniform(0.4, 0.6)) - shots.clean).clamp(-sigma, sigma)
    return _clipped(Shots(shots.clean + softer, shots.clean + noise))


def _mean_above_zero(mean: Tensor, deviation: Tensor) -> Tensor:
    """The mean of Gaussian values after the negative ones are set to zero."""
    z = (mean / deviation.clamp_min(1e-9)).clamp(-6, 6)
    return mean * torch.special.ndtr(z) + deviation * (-z * z / 2).exp() / math.sqrt(2 * math.pi)


def _clipped(shots: Shots) -> Shots:
    """Clip to [0, 1]. The mean moves where Gaussian noise would move it, by as much as this did."""
    deviation = blur((shots.noisy - shots.clean).square().mean(0), 4).sqrt()

    def shift(clean: Tensor, noisy: Tensor) -> Tensor:
        expected = _mean_above_zero(-clean, deviation).clamp_min(0)
        return expected * ((-noisy).relu().sum() / (expected.sum() + 1e-9)).clamp_max(1.3)

    clean, first = shots.clean, shots.noisy[0]
    return Shots(clean + shift(clean, first) - shift(1 - clean, 1 - first), shots.noisy.clamp(0, 1))


def _brightened(shots: Shots, rng: Rng) -> Shots:
    """Expose for longer, perhaps with a cast. Noise that is clipped at white can look like print."""
    if shots.noisy.min() < 0 or shots.noisy.max() > 1:
        return shots
    gain = rng.uniform(0.3, 1.2) / float(shots.clean.mean() + 0.05)
    cast = (rng.uniform(0, 0.3) * normal((len(shots.clean), 1, 1), rng)).exp()
    return _clipped(Shots(*(x * (gain * cast).clamp_min(1) for x in shots)))


def _rounded(shots: Shots) -> Shots:
    return Shots(shots.clean, (shots.noisy * 255).round() / 255)


def _saved(shots: Shots, rng: Rng) -> Shots:
    """Compress the shots as JPEG."""
    quality = round(101 - between(2.5, 50, rng))
    subsampling = int(rng.choice([0, 1, 2, 2]))

    def compressed(x: Tensor) -> Tensor:
        pixels = (x.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(2).numpy()
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=subsampling)
        return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255

    # What JPEG does to the picture itself is in every shot, unless the noise shakes it off.
    shaken = (shots.noisy[0] - shots.clean).square().mean() / (10 * LEVEL) ** 2
    clean = torch.lerp(shots.clean, compressed(shots.clean), 0.4 / (1 + shaken))
    shots = Shots(clean, torch.stack([compressed(x) for x in shots.noisy]))
    offset = rng.integers(8, size=2).tolist() if rng.random() < 0.3 else [0, 0]  # cropped later
    return Shots(
        *(F.pad(x, (offset[0], -offset[0], offset[1], -offset[1]), "reflect") for x in shots)
    )


def _resampled(shots: Shots, rng: Rng) -> Shots:
    """Enlarge the shots, by repeating pixels or smoothly."""
    mode = str(rng.choice(["nearest", "bilinear", "bicubic", "bicubic"]))
    whole = mode == "nearest" or rng.random() < 0.3
    factor = float(rng.choice([2, 2, 3, 4])) if whole else between(1.05, 3.5, rng)
    size, start = shots.clean.shape[1], int(rng.integers(4))
    side = math.ceil((size + 4) / factor)
    x = torch.cat([shots.clean[None], shots.noisy])[..., :side, :side]
    x = F.interpolate(x, scale_factor=factor, mode=mode)[
        ..., start : start + size, start : start + size
    ]
    return Shots(x[0], x[1:])


def _framed(shots: Shots, rng: Rng) -> Shots:
    """Cut off a side, as registration and letterboxing do."""
    size, angle = shots.clean.shape[1], rng.normal(0, 0.2) * (rng.random() < 0.5)
    index = torch.arange(size)
    outside = index[:, None] + angle * index < rng.uniform(0.05, 0.5) * size
    outside = scenes.turn(outside, int(rng.integers(8)))
    value = float(rng.choice([0, 0, -0.5, 1]))
    return Shots(*(x.masked_fill(outside, value) for x in shots))
