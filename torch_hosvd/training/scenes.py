"""Clean scenes to train on: crops of photographs, and what photographs seldom hold.

Each is ``(C, size, size)`` in [0, 1], with one or three channels.
"""

import math
import string
from collections.abc import Callable, Sequence

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise.simulation.fields import (
    Rng,
    blur,
    flipped,
    gaussian_field,
    log_uniform,
    normal,
)

Maker = Callable[[Sequence[Tensor], int, Rng], Tensor]


def scene(
    photos: Sequence[Tensor],
    size: int,
    channels: int,
    rng: Rng,
    plain: float,
    often: Maker | None = None,
    share: float = 1 / 3,
) -> Tensor:
    """A random scene, which with probability ``plain`` is a crop as it was photographed.

    With probability ``share``, ``often`` makes it.
    """
    if often and rng.random() < share:
        x = often(photos, size, rng)
    elif rng.random() < plain:
        x = crop(photos, size, rng.uniform(1, 1.8) if rng.random() < 0.4 else 1, rng)
    else:
        makers, shares = zip(*_OTHERS.items(), strict=True)
        x = makers[rng.choice(len(makers), p=shares)](photos, size, rng)
    x = x.expand(3, -1, -1)
    if channels == 1:
        x = (x * torch.tensor([0.299, 0.587, 0.114]).view(3, 1, 1)).sum(0, keepdim=True)
    elif rng.random() < 0.15:  # vivid colours, as in stained samples and graphics
        grey = x.mean(0, keepdim=True)
        x = grey + (x[rng.permutation(3).tolist()] - grey) * rng.uniform(1, 3)
    return flipped(x.clamp(0, 1), int(rng.integers(8)))


def graphic(photos: Sequence[Tensor], size: int, channels: int, rng: Rng) -> Tensor:
    """A scene that a computer drew."""
    maker = (_blocks, _blocks, _page, _page, _periodic, _drawing)[int(rng.integers(6))]
    return flipped(
        maker(photos, size, rng).expand(3, -1, -1)[:channels].clamp(0, 1), int(rng.integers(8))
    )


def crop(photos: Sequence[Tensor], size: int, shrink: float, rng: Rng) -> Tensor:
    """A random crop of one of the ``(C, H, W)`` photos, made smaller by a factor."""
    return _resized(_cut(photos, round(size * shrink), rng), size)


def _cut(photos: Sequence[Tensor], side: int, rng: Rng) -> Tensor:
    photo = photos[int(rng.integers(len(photos)))]
    side = min(side, *photo.shape[1:])
    top, left = (rng.integers(length - side + 1) for length in photo.shape[1:])
    return photo[:, top : top + side, left : left + side]


def _resized(x: Tensor, size: int) -> Tensor:
    x = x.float() / (255 if x.dtype == torch.uint8 else 1)
    if x.shape[1] != size:
        x = F.interpolate(x[None], (size, size), mode="bicubic", antialias=x.shape[1] > size)[0]
    return x.clamp(0, 1)


def soft(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """A photograph as it looks at a sensor's full size, or through a microscope."""
    x = crop(photos, size, log_uniform(0.15, 0.9, rng), rng)
    return blur(x, rng.uniform(0.5, 2)) if rng.random() < 0.3 else x


def textured(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """The busiest of several crops, perhaps sharpened: fur, grass, gravel."""

    def busyness(x: Tensor) -> float:
        rows = x[0, :: x.shape[1] // 8].float()
        return float(
            (rows.diff(n=2).abs() + (2.5 if x.dtype == torch.uint8 else 0.01)).log().mean()
        )

    side = round(size * (log_uniform(1, 2.5, rng) if rng.random() < 0.5 else 1))
    x = _resized(
        max((_cut(photos, side, rng) for _ in range(rng.integers(4, 40))), key=busyness), size
    )
    return x + (x - blur(x, rng.uniform(0.7, 3))) * rng.uniform(0, 1) if rng.random() < 0.5 else x


def _leaves(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """Shapes or strokes of all sizes that hide one another, in a photograph's colours."""
    palette = (crop(photos, 16, 12, rng).expand(3, -1, -1).flatten(1).mT * 255).int().tolist()
    image = Image.new("RGB", (2 * size, 2 * size), tuple(palette[0]))
    draw, least, long = ImageDraw.Draw(image), log_uniform(2, 24, rng), rng.random() < 0.4
    count, direction = min(int(2 * (size / least) ** 2), 1500), rng.uniform(0, math.pi)
    radii = (least / np.sqrt(rng.uniform(0.003, 1, count))).tolist()
    angles = direction + rng.normal(0, log_uniform(0.1, 3, rng), count)
    places = rng.uniform(0, 2 * size, (count, 2)).tolist()
    for i, ((x, y), r, angle) in enumerate(zip(places, radii, angles, strict=True)):
        colour = tuple(palette[i * 37 % len(palette)])
        if long:
            dx, dy = 5 * r * math.cos(angle), 5 * r * math.sin(angle)
            draw.line((x - dx, y - dy, x + dx, y + dy), colour, max(1, round(r / 2)))
        elif i % 2:
            draw.ellipse((x - r, y - r, x + r, y + r), colour)
        else:
            draw.regular_polygon((x, y, r), 3 + i % 3, math.degrees(angle), colour)
    x = _pixels(image.reduce(2))
    return x * (1 + rng.uniform(0, 1) * (crop(photos, size, 1, rng) - 0.5) * (rng.random() < 0.6))


def _drawing(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """Flat areas with hard edges."""
    x = crop(photos, size, log_uniform(0.25, 1.5, rng), rng)
    x = (x - x.mean((1, 2), keepdim=True)) / (x.std() + 1e-3) * log_uniform(4, 250, rng)
    return (x / 4 + 0.5).clamp(0, 1) * rng.uniform(0.4, 1)


def _page(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """Print, or a screen of panels, rules and labels."""

    def colour() -> tuple[int, ...]:
        return tuple((rng.integers(256) + rng.normal(0, 30, 3)).clip(0, 255).astype(int).tolist())

    ground, ink = colour(), colour()
    ink = ink if abs(sum(ink) - sum(ground)) > 200 else (255 * (sum(ground) < 384),) * 3
    image = Image.new("RGB", (size, size), ground)
    draw, height = ImageDraw.Draw(image), round(log_uniform(8, 40, rng))
    draw.fontmode = "1" if rng.random() < 0.15 else "L"
    for _ in range(rng.integers(12) * (rng.random() < 0.5)):
        (left, right), (top, bottom) = np.sort(rng.integers(-20, size + 20, (2, 2))).tolist()
        draw.rectangle((left, top, right, bottom), colour() if rng.random() < 0.5 else None, ink)
    letters = list(string.ascii_lowercase * 4 + string.ascii_uppercase + string.digits + " " * 25)
    font, gap = ImageFont.load_default(height), round(height * log_uniform(1.1, 2.5, rng))
    for top in range(-int(rng.integers(height)), size, gap):
        line = "".join(rng.choice(letters, 2 * size // height + 2))
        draw.text((-int(rng.integers(height)), top), line, ink, font)
    x = _pixels(image)
    return blur(x, rng.uniform(0.4, 1.2)) if rng.random() < 0.3 else x


def _periodic(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """Detail that repeats, down to a period of two pixels: gratings, screens and mosaics."""
    x, draw = crop(photos, size, log_uniform(0.3, 1.5, rng), rng).expand(3, -1, -1), rng.random()
    index = torch.arange(size)
    if draw < 0.3:  # each site of a small tile has its own colour filter and gain
        tall, wide = (2, 2) if rng.random() < 0.7 else rng.integers(1, 5, 2)
        filters = torch.from_numpy(rng.integers(3, size=(tall, wide)))
        gains = torch.from_numpy(rng.uniform(0.15, 1, (tall, wide))).float()
        sites = index[:, None] % tall, index % wide
        return x.gather(0, filters[sites][None]) * gains[sites]
    if draw < 0.42:  # repeated lines or pixels
        down, across = int(rng.integers(2, 4)), int(rng.integers(1, 3))
        return x[:, index // down][:, :, index // across]
    if rng.random() < 0.4:
        period = int(rng.integers(1, 5))
        wave = ((index[:, None] // period + index // period * int(rng.integers(2))) % 2) * 2.0 - 1
    else:
        angle, pace = rng.uniform(0, math.pi), 2 * math.pi / log_uniform(2, 16, rng)
        bend = (
            gaussian_field((size, size), size / 5, rng) * rng.uniform(0, 8) * (rng.random() < 0.6)
        )
        wave = (pace * (math.cos(angle) * index[:, None] + math.sin(angle) * index + bend)).cos()
        if rng.random() < 0.4:
            wave = (wave + wave.rot90()) / 2
    if draw < 0.55:  # a halftone
        return ((2 * x - 1 + wave) * log_uniform(1, 20, rng) + 0.5).clamp(0, 1)
    where = (4 * gaussian_field((size, size), size / 8, rng) + rng.uniform(-2, 8)).clamp(0, 1)
    x = x if rng.random() < 0.7 else x.mean((1, 2), keepdim=True)
    return 0.2 + 0.6 * x + log_uniform(0.03, 0.4, rng) * wave * where


def lattice(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """A crystal, a weave or fringes that fill the frame: a few waves, a little bent."""
    y, x = torch.meshgrid(*[torch.arange(float(size))] * 2, indexing="ij")
    bend = gaussian_field((2, size, size), size / 5, rng) * rng.uniform(0, 3) * (rng.random() < 0.5)
    pace, first = 2 * math.pi / log_uniform(2.3, 14, rng), rng.uniform(0, math.pi)
    count, waves = int(rng.integers(1, 4)), torch.zeros(size, size)
    for angle in first + np.arange(count) * (
        math.pi / count if rng.random() < 0.7 else rng.uniform(0.5, 2)
    ):
        waves += (
            pace * (math.cos(angle) * (x + bend[0]) + math.sin(angle) * (y + bend[1]))
            + rng.uniform(0, 7)
        ).cos()
    waves = (waves * log_uniform(0.05, 1, rng)).exp()  # adds harmonics
    ground = soft(photos, size, rng) * rng.uniform(0, 0.4) * (rng.random() < 0.6)
    return 0.3 + ground + log_uniform(0.02, 0.15, rng) * (waves - waves.mean()) / waves.std()


def phantom(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """A slice through a body: even tissues of low contrast, with bones and cavities."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    y, x = torch.stack([y, x]) + gaussian_field((2, size, size), size / 10, rng) * rng.uniform(
        0, 0.08
    )

    def ellipse(radius: float, spread: float) -> Tensor:
        down, across = rng.uniform(-spread, spread, 2)
        return torch.hypot((y - down) / rng.uniform(0.45, 1), x - across) < radius

    body = ellipse(log_uniform(0.7, 1.5, rng), 0.15)
    tissue = 0.45 + (soft(photos, size, rng).mean(0) - 0.5) * log_uniform(0.005, 0.3, rng) * (
        rng.random() < 0.6
    )
    for _ in range(rng.integers(2, 14)):
        contrast = rng.normal(0, 0.04) if rng.random() < 0.55 else rng.uniform(-0.45, 0.55)
        tissue = torch.where(ellipse(log_uniform(0.04, 0.4, rng), 0.7), 0.45 + contrast, tissue)
    return blur((tissue * body)[None], rng.uniform(0.5, 1.4))


def sky(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """Stars of all magnitudes over a faint nebula."""
    stars = torch.from_numpy(
        (rng.random((size, size)) < log_uniform(2e-4, 1e-2, rng))
        * (0.4 + rng.pareto(1.3, (size, size)))
    )
    nebula = gaussian_field((size, size), log_uniform(4, 25, rng), rng) * log_uniform(
        0.002, 0.1, rng
    )
    return (
        0.2 + nebula + blur(stars.float(), log_uniform(0.7, 2.5, rng)) * log_uniform(0.3, 5, rng)
    )[None]


def _blocks(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """Rectangles of a few colours: chessboards, bar codes, masks and pixel art."""
    tall = round(log_uniform(2, 24, rng))
    wide = tall if rng.random() < 0.7 else round(log_uniform(2, 200, rng))
    index, colours = torch.arange(size) + int(rng.integers(24)), 2 if rng.random() < 0.6 else 6
    rows, columns = index[:, None] // tall, index // wide
    if rng.random() < 0.5:
        labels = (rows + columns) % 2
    else:
        labels = torch.from_numpy(rng.integers(colours, size=(size, size)))[rows, columns]
    x = torch.from_numpy(rng.random((3, colours))).float()[:, labels]
    return blur(x, rng.uniform(0.4, 1.2)) if rng.random() < 0.2 else x


def specimen(photos: Sequence[Tensor], size: int, rng: Rng) -> Tensor:
    """Bodies, fibres and points that glow on a dark ground, seen through a lens."""
    shape, stains = (size, size), []
    for _ in range(3 if rng.random() < 0.4 else 1):
        x = torch.zeros(shape)
        bodies = (
            4 * gaussian_field(shape, log_uniform(3, 25, rng), rng) - rng.uniform(-2, 4)
        ).clamp(0, 1)
        parts = rng.random(3) < 0.55
        if parts[0]:
            grain = gaussian_field(shape, log_uniform(0.7, 6, rng), rng)
            grain = _strands(size, rng) if rng.random() < 0.4 else grain
            x += bodies.clamp_min(float(rng.random() < 0.3)) * (rng.uniform(0, 0.6) * grain).exp()
        if parts[1]:
            ridges = gaussian_field(shape, log_uniform(2, 12, rng), rng) / log_uniform(
                0.03, 0.3, rng
            )
            x += (1 - ridges.abs()).clamp_min(0) * (bodies if rng.random() < 0.7 else 1)
        if parts[2] or not parts.any():
            points = torch.from_numpy(rng.random(shape) < log_uniform(3e-4, 2e-2, rng))
            points = blur(
                points * (rng.uniform(0.1, 1.2) * normal(shape, rng)).exp(),
                log_uniform(0.4, 2, rng),
            )
            x += points / points.max().clamp_min(1e-9) * log_uniform(0.5, 4, rng)
        x = blur(x, log_uniform(0.5, 2, rng))
        x = x + blur(x, rng.uniform(4, 15)) * rng.uniform(0, 1) * (rng.random() < 0.5)  # haze
        ground = log_uniform(1e-4, 0.3, rng)
        stains.append(ground + (1 - ground) * x / x.max().clamp_min(1e-9))
    return torch.stack(stains)


def _strands(size: int, rng: Rng) -> Tensor:
    """A field of unit variance whose streaks lie side by side, and bend."""
    field = blur(normal((1, 1, size, size), rng), log_uniform(0.7, 2, rng), log_uniform(4, 20, rng))
    index, angle = torch.linspace(-1, 1, size), rng.uniform(0, math.pi)
    y, x = torch.meshgrid(index, index, indexing="ij")
    grid = torch.stack(
        [math.cos(angle) * x + math.sin(angle) * y, math.cos(angle) * y - math.sin(angle) * x]
    )
    grid = grid + gaussian_field(grid.shape, size / 6, rng) * rng.uniform(0, 0.2)
    field = F.grid_sample(field, grid.movedim(0, 2)[None], "bicubic", "reflection", False)[0, 0]
    return field / field.std()


def _pixels(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(image)).permute(2, 0, 1) / 255


_OTHERS = {
    soft: 0.2,
    textured: 0.21,
    _blocks: 0.06,
    specimen: 0.16,
    _periodic: 0.13,
    _leaves: 0.09,
    _page: 0.1,
    _drawing: 0.05,
}
