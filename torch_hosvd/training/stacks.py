"""Clean stacks to train on, made of still scenes: clips with simulated motion, and volumes.

Each is ``(F, C, size, size)`` in [0, 1].
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise.simulation.fields import (
    Rng,
    blur,
    gaussian_field,
    log_uniform,
    normal,
)
from torch_hosvd.training import scenes

CANVAS = 144  # the side of the scenes that are moved about


def clip(photos: Sequence[Tensor], frames: int, size: int, channels: int, rng: Rng) -> Tensor:
    """A scene that moves and bends, perhaps behind another, with flicker, cuts and brief events."""
    time = (torch.arange(float(frames)) - frames // 2).view(-1, 1, 1, 1)

    def moving(x: Tensor, still: bool) -> Tensor:
        speed = log_uniform(0.05, 9, rng) * (not still)
        shake = normal((frames, 2, 1, 1), rng) * rng.uniform(0, 0.3)
        bend = gaussian_field((2, size, size), log_uniform(6, 30, rng), rng) * log_uniform(
            0.02, 0.5, rng
        )
        change = _gaussian_field((frames, 2, size, size), 1.5, 6, rng) * log_uniform(0.02, 0.6, rng)
        shift = speed * (time * (normal((2, 1, 1), rng) + bend) + shake + change)
        if not still and rng.random() < 0.6:  # a tremor, of the whole or of parts
            parts = _gaussian_field((frames, 2, size, size), log_uniform(0.3, 1.5, rng), 8, rng)
            shift = shift + log_uniform(0.05, 1, rng) * (normal((frames, 2, 1, 1), rng) + parts)
        return _sampled(x, _places(size) + shift)

    def layer(still: bool = False) -> Tensor:
        return moving(scenes.scene(photos, CANVAS, channels, rng, plain=0.7), still)

    x = layer(still=rng.random() < 0.4)
    if rng.random() < 0.5:
        outline = gaussian_field((1, CANVAS, CANVAS), log_uniform(4, 16, rng), rng) - rng.uniform(
            0, 1
        )
        x = torch.lerp(x, layer(), (moving(outline, False) * log_uniform(4, 30, rng)).clamp(0, 1))
    if rng.random() < 0.1:
        cut = int(rng.integers(1, frames))
        x[cut:] = layer()[cut:]
    if rng.random() < 0.25:
        events = _gaussian_field(
            (frames, 1, size, size), log_uniform(0.2, 1, rng), log_uniform(1, 5, rng), rng
        )
        x = x + ((events - 2.3) * log_uniform(1, 10, rng)).clamp(0, 1) * rng.uniform(-0.2, 0.5)
    return (x * (1 + normal((frames, 1, 1, 1), rng) * log_uniform(0.0003, 0.02, rng))).clamp(0, 1)


def volume(photos: Sequence[Tensor], frames: int, size: int, channels: int, rng: Rng) -> Tensor:
    """Tissues, fibres and bodies, or photographs drawn out in depth. Slices may lie far apart."""
    pitch = 1 if rng.random() < 0.65 else log_uniform(1, 6, rng)

    def field(width: float, count: int = 1) -> Tensor:
        return _gaussian_field((frames, count, size, size), width / pitch, width, rng)

    def tint() -> Tensor:
        return (rng.uniform(0.1, 1) + 0.15 * normal((channels, 1, 1), rng)).clamp(0, 1)

    x = tint() * rng.random() + torch.zeros(frames, 1, size, size)
    for _ in range(rng.integers(2, 6)):
        draw, width = rng.random(), log_uniform(2, 9, rng)
        if draw < 0.35:
            depth = (torch.arange(float(frames)) - frames // 2).view(-1, 1, 1, 1) * pitch
            shift = depth * normal((2, 1, 1), rng) * 0.7 + field(8, 2) * rng.uniform(1, 6)
            scene = scenes.scene(photos, CANVAS, channels, rng, plain=0.8)
            paint = _sampled(scene, (_places(size) + shift) * log_uniform(0.4, 1.2, rng))
            cover = (field(9) + rng.uniform(0, 2)) * 6
        elif draw < 0.5:  # sheets, or the fibres in which two of them meet
            away = field(width, int(rng.integers(1, 3))).norm(dim=1, keepdim=True)
            paint, cover = tint(), 1.5 - away * width / log_uniform(0.4, 2, rng)
        else:  # folded bodies, perhaps with a rind
            shape = field(width) + field(width / 2.5) * rng.uniform(0, 0.4) - rng.uniform(-0.5, 2)
            shape = shape * width / log_uniform(0.7, 4, rng)
            paint = torch.lerp(tint(), tint(), (shape - rng.uniform(1, 4)).clamp(0, 1))
            paint, cover = (
                paint * (1 + field(log_uniform(0.6, 4, rng)) * log_uniform(0.01, 0.2, rng)),
                shape,
            )
        x = torch.lerp(x, paint.expand_as(x), cover.clamp(0, 1))
    softness = log_uniform(0.3, 1.3, rng)
    x = _blurred(x, softness / pitch, softness) + field(0.5) * log_uniform(0.001, 0.015, rng)
    return x.clamp(0, 1)


def _places(size: int) -> Tensor:
    """``(2, size, size)``: each pixel's column and row, counted from the middle."""
    index = torch.arange(float(size)) - size // 2 + 0.5
    return torch.stack(torch.meshgrid(index, index, indexing="xy"))


def _sampled(scene: Tensor, places: Tensor) -> Tensor:
    grid = places.movedim(1, 3) * (2 / CANVAS)
    return F.grid_sample(scene.expand(len(grid), -1, -1, -1), grid, "bicubic", "reflection", False)


def _blurred(x: Tensor, deep: float, wide: float) -> Tensor:
    return blur(blur(x, wide).movedim(0, 3), 0.01, deep).movedim(3, 0)


def _gaussian_field(shape: Sequence[int], deep: float, wide: float, rng: Rng) -> Tensor:
    """A random field of unit variance that is smooth over ``deep`` frames and ``wide`` pixels."""
    frames, count, rows, columns = shape
    field = _blurred(normal((frames + 8, count, rows + 8, columns + 8), rng), deep, wide)
    field = field[4:-4, :, 4:-4, 4:-4]
    return field / field.square().mean().sqrt()
