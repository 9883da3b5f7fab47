"""Examples of camera noise, and training the gauge that measures it."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops, weights
from torch_hosvd.noise import gauge, synthesis
from torch_hosvd.training.examples import crop
from torch_hosvd.training.soap import Soap

CROP = 96


def camera_noise(clean: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A camera's noise, in opponent colours and in units of its deviation, as roughly measured."""
    sigma = (rng.uniform(1.5, 6) if rng.random() < 0.5 else rng.uniform(3, 22)) / 255
    scene = _soften(clean, rng)
    noisy, clean = synthesis.camera(scene, sigma, rng)
    deviation = gauge.low_energy(gauge.opponent_blocks((noisy - clean)[None]))[0, : len(clean)]
    deviation = deviation.mean((1, 2), keepdim=True).sqrt()
    deviation = torch.maximum(deviation, deviation[0] * gauge.LEAST_CHROMA).clamp_min(1 / 255)
    error = rng.normal(0, 0.2) + rng.normal(0, 0.12, deviation.shape)
    deviation = deviation * torch.from_numpy(error).float().exp()
    clean = (clean + scene) / 2  # so that it also learns to soften JPEG's blocks and ringing
    basis = ops.opponent_basis(clean[None])
    clean, noisy = ops.rotate_channels(torch.stack([clean, noisy]), basis) / deviation
    return clean, noisy


def train_gauge(
    photos: Sequence[Tensor],
    output: Path,
    examples: int,
    updates: int,
    seed: int = 0,
    report: Callable[[int], None] = lambda done: None,
) -> None:
    """Train a gauge on ``examples`` noisy crops; ``report`` hears how many crops and updates are done."""
    rng = np.random.default_rng(seed)
    made = []
    for _ in range(examples):
        made.append(_gauge_example(photos, rng))
        if len(made) % 500 == 0:
            report(len(made))
    inputs, local, whole, kinds = (torch.cat(part) for part in zip(*made, strict=True))
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        model = gauge.Gauge()
    optimiser = Soap(model.parameters())
    for count in range(updates):
        chosen = torch.from_numpy(rng.integers(examples, size=24))
        reading = model(inputs[chosen].float())
        # A Laplace likelihood for each block teaches the precision; the pooled error is what counts.
        error = (reading.log_sigma - local[chosen]).abs()
        loss = 0.5 * (error * (reading.log_precision / 2).exp() - reading.log_precision / 2).mean()
        loss += (
            F.smooth_l1_loss(reading.pooled(), whole[chosen], reduction="none", beta=0.1)
            * torch.tensor([2, 0.5, 0.5])
        ).mean()
        loss += 0.5 * F.cross_entropy(reading.logits.mean((2, 3)), kinds[chosen])
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step(5e-3 * min((count + 1) / 30, 1 - count / updates), count)
        if (count + 1) % 500 == 0:
            report(examples + count + 1)
    info = {"examples": examples, "updates": updates, "seed": seed}
    weights.save(output, gauge.KIND, gauge.FORMAT_VERSION, model.state_dict(), info)


def _soften(clean: Tensor, rng: np.random.Generator) -> Tensor:
    """Seen at full size, most photographs are softer, and many darker, than those trained on."""
    if rng.random() < 0.6:
        size = clean.shape[1:]
        larger = F.interpolate(clean[None], scale_factor=rng.uniform(1.2, 4), mode="bicubic")
        clean = larger[0, :, : size[0], : size[1]].clamp(0, 1)
    return clean * rng.uniform(0.2, 1) if rng.random() < 0.3 else clean


def _gauge_example(photos: Sequence[Tensor], rng: np.random.Generator) -> tuple[Tensor, ...]:
    """Features, the log deviation around each block and overall, and the class of the noise."""
    clean, draw = crop(photos, CROP, 3 if rng.random() < 0.75 else 1, rng), rng.random()
    sigma_of_255 = math.exp(rng.uniform(math.log(1.2), math.log(25)))
    kind = "camera" if draw < 0.66 else "correlated" if draw < 0.83 else "white"
    if draw < 0.12:  # all but clean, and sharp
        noisy, clean = synthesis.camera(clean, rng.uniform(0.1, 0.6) / 255, rng)
    elif kind == "camera":
        noisy, clean = synthesis.camera(_soften(clean, rng), sigma_of_255 / 255, rng)
    else:
        clean = _soften(clean, rng) if rng.random() < 0.3 else clean
        noise = synthesis.correlated(0 * clean, 1, rng.uniform(0.07, 0.3) * (kind != "white"), rng)
        if kind != "white" and rng.random() < 0.15:
            noise = synthesis.blur(noise, rng.uniform(0.4, 1.2))
        if kind == "white" and rng.random() < 0.3:  # photon noise
            noise = noise * (clean + 0.02).sqrt()
        noisy = clean + noise * ((sigma_of_255 + (1 if kind == "white" else 5)) / 255 / noise.std())
        noisy = (noisy * 255).round() / 255 if rng.random() < 0.5 else noisy
    energy = gauge.low_energy(gauge.opponent_blocks((noisy - clean)[None])) + gauge.FLOOR**2
    local = F.avg_pool2d(energy, 9, 1, 4, count_include_pad=False)
    return (
        gauge.features(gauge.opponent_blocks(noisy[None])).half(),
        0.5 * local.log(),
        0.5 * energy.mean((2, 3)).log(),
        torch.tensor([gauge.CLASSES.index(kind)]),
    )
