"""The mixture that the weights are trained on: random scenes under random sensors and cameras.

The effects combine freely, so most examples are of no one kind.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hosvd.noise.simulation.cameras import colour_camera, developed
from torch_hosvd.noise.simulation.fields import (
    Rng,
    blur,
    flipped,
    log_uniform,
    normal,
)
from torch_hosvd.noise.simulation.instruments import additive, blurred, linear_sensor
from torch_hosvd.noise.simulation.reconstruction import back_projected, speckle
from torch_hosvd.noise.simulation.shots import (
    GREY_LEVEL,
    Shots,
    brightened,
    clipped,
    compressed,
    framed,
    rounded,
    warped,
)
from torch_hosvd.training import scenes

DIRECTIONAL = {1: 0.4, 3: 0.1}  # the share of scenes, by their channels
Pair = tuple[Tensor, Tensor]


def simulate(photos: Sequence[Tensor], size: int, channels: int, rng: Rng, count: int = 1) -> Shots:
    """``count`` shots of a random scene with random noise."""
    if rng.random() < DIRECTIONAL[channels]:
        return directional(photos, size, channels, rng, count)
    draw = rng.random()
    if not 0.13 < draw < 0.86:  # the same scenes without noise and with white noise alone
        scene = scenes.scene(photos, size, channels, rng, 0.3, scenes.textured)
        scene = scenes.graphic(photos, size, channels, rng) if rng.random() < 0.22 else scene
        if rng.random() < 0.13:
            scene = scenes.scene(photos, size, channels, rng, 0, scenes.lattice, share=1)
        if draw > 0.5:
            noise = GREY_LEVEL * log_uniform(1.5, 70, rng) * normal((count, *scene.shape), rng)
            shots = Shots(scene, scene + noise)
            return compressed(clipped(shots), rng) if rng.random() < 0.11 * channels else shots
        shots = Shots(scene, scene.expand(count, -1, -1, -1))
        return compressed(shots, rng) if rng.random() < 0.2 else shots
    if draw > 0.75:
        return correlated(photos, size, channels, rng, count)
    if draw < (0.5 if channels == 3 else 0.24):
        shots = camera(photos, size, channels, rng, count)
    else:
        photons = rng.random() < 0.62
        scene = scenes.scene(
            photos, size, channels, rng, 0.45, scenes.specimen if photons else None
        )
        shots = linear_sensor(scene, photons, count, rng)
        if channels == 3 and rng.random() < 0.2:  # stains that have nothing in common
            others = [simulate(photos, size, 1, rng, count) for _ in range(2)]
            shots = Shots(
                *(
                    torch.cat([x[..., :1, :, :], *y], -3)
                    for x, *y in zip(shots, *others, strict=True)
                )
            )
    shots = brightened(shots, rng) if rng.random() < 0.1 else shots
    return framed(shots, rng) if rng.random() < 0.04 else shots


def directional(
    photos: Sequence[Tensor], size: int, channels: int, rng: Rng, count: int = 1
) -> Shots:
    """As :func:`simulate`, with the noise of an instrument that scans or reconstructs its images."""
    draw = rng.random() if channels == 1 else 1
    if draw < 0.18:
        scene = scenes.scene(photos, size, 1, rng, 0.6, scenes.phantom, 0.8)
        sigma = (scene.std() + 0.01) * log_uniform(0.02, 0.8, rng)
        shots = Shots(scene, scene + sigma * back_projected(scene, count, rng))
    elif draw < 0.35:
        maker = scenes.phantom if rng.random() < 0.5 else scenes.textured
        scene = scenes.scene(photos, size, 1, rng, 0.6, maker, 0.45)
        shots = speckle(blur(scene, log_uniform(0.25, 2, rng)), count, rng)
        shots = rounded(clipped(shots)) if rng.random() < 0.3 else shots
    else:
        photons = rng.random() < 0.35
        maker = scenes.specimen if photons or rng.random() < 0.4 else scenes.sky
        scene = scenes.scene(photos, size, channels, rng, 0.65, maker, 0.45 if photons else 0.25)
        if rng.random() < 0.3:  # soft and faint beside its noise
            scene = torch.lerp(
                scene.mean(), blur(scene, rng.uniform(0.5, 2)), log_uniform(0.08, 1, rng)
            )
        shots = linear_sensor(scene, photons, count, rng, scanned=rng.random() < 0.88)
    shots = warped(shots, rng) if rng.random() < 0.12 else shots
    return framed(shots, rng) if rng.random() < (0.4 if draw < 0.18 else 0.04) else shots


def camera(photos: Sequence[Tensor], size: int, channels: int, rng: Rng, count: int = 1) -> Shots:
    """As :func:`simulate`, with a colour camera's noise alone."""
    if channels == 1 and rng.random() < 0.45:  # one colour of a camera on a microscope
        shots = developed(
            scenes.specimen(photos, size, rng).expand(3, -1, -1) * rng.uniform(0.4, 1),
            GREY_LEVEL * log_uniform(5, 45, rng),
            count,
            rng,
            linear=rng.random() < 0.65,
        )
        kept = int(rng.integers(3))
        return rounded(Shots(*(x.narrow(-3, kept, 1) for x in shots)))
    if rng.random() < 0.35:
        scene = scenes.soft(photos, size, rng).expand(3, -1, -1)
    else:
        scene = scenes.scene(photos, size, 3, rng, 0.7, scenes.textured)
    shots = colour_camera(scene, count, rng)
    return Shots(*(x.mean(-3, keepdim=True) for x in shots)) if channels == 1 else shots


def correlated(
    photos: Sequence[Tensor], size: int, channels: int, rng: Rng, count: int = 1
) -> Shots:
    """As :func:`simulate`, with correlated Gaussian noise alone."""
    often = scenes.specimen if channels == 1 and rng.random() < 0.6 else scenes.textured
    scene, noise = additive(scenes.scene(photos, size, channels, rng, 0.8, often), count, rng)
    return Shots(scene, scene + blurred(noise, rng))


def sometimes_real(
    pairs: Sequence[Pair],
    photos: Sequence[Tensor],
    size: int,
    channels: int,
    share: float,
    rng: Rng,
) -> Shots | None:
    """With probability ``share``, a crop of a real pair. Colour pairs seldom stand in for grey ones."""
    fitting = [pair for pair in pairs if len(pair[0]) >= channels]
    share = share if any(len(pair[0]) == channels for pair in fitting) else share / 6
    return real(fitting, photos, size, channels, rng) if fitting and rng.random() < share else None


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
    both = flipped(both.flip(1) if rng.random() < 0.5 else both, int(rng.integers(8)))
    if channels == 1:
        one = both.narrow(1, int(rng.integers(both.shape[1])), 1)
        both = one if rng.random() < 0.4 else both.mean(1, keepdim=True)
    both = both.expand(-1, channels, -1, -1)
    if rng.random() < 0.35:
        other = scenes.scene(photos, size, channels, rng, 0.5, scenes.textured)
        other = other - blur(other, log_uniform(2, 30, rng))
        room = blur(both[1].clamp(0, 1) * (1 - both[1].clamp(0, 1)), 1) * log_uniform(0.8, 4, rng)
        both = (both + other * room).clamp(both.min(), both.max())
    shots = Shots(both[1], both[:1])
    return brightened(shots, rng) if rng.random() < 0.25 else shots
