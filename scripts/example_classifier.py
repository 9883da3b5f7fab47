"""Classify noisy pictures with and without a denoising layer in front.

The task is to tell which part of a bundled photograph a small crop comes from. Both networks start
from the same weights and see the same crops. Run it with ``.venv/bin/python``.
"""

import copy

import torch
from torch import nn

from torch_hosvd import LearnedHOSVD, ops, samples

SIGMA, SIZE, STEPS = 0.3, 24, 300

photo = samples.load("camera")[None]
regions = ops.patch_view(photo, 64, 64).flatten(0, 2)  # 64 classes


def draw(count: int, sigma: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Noisy crops, and the region that each comes from."""
    labels = torch.randint(len(regions), (count,))
    top, left = torch.randint(64 - SIZE + 1, (2, count))
    crops = ops.patch_view(regions, SIZE)[labels, top, left]
    return crops + sigma * torch.randn_like(crops), labels


def trained(model: nn.Module, sigma: float) -> nn.Module:
    """Train on crops with this much noise."""
    torch.manual_seed(1)
    optimiser = torch.optim.Adam([p for p in model.parameters() if p.requires_grad])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=STEPS)
    for _ in range(STEPS):
        crops, labels = draw(48, sigma)
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(crops), labels).backward()
        optimiser.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def accuracy(model: nn.Module) -> str:
    """The share of new, noisy crops that it gets right."""
    torch.manual_seed(2)
    crops, labels = draw(3000, SIGMA)
    return f"{(model(crops).argmax(1) == labels).float().mean():.1%}"


torch.manual_seed(0)
blocks = [
    nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.BatchNorm2d(b), nn.ReLU())
    for a, b in ((1, 16), (16, 32), (32, 64))
]
network = nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, len(regions)))
layer = LearnedHOSVD("fast")  # without a sigma, it measures each crop's

on_clean = trained(copy.deepcopy(network), 0.0)
print("trained on clean crops:", accuracy(on_clean), "alone,", end=" ")
print(accuracy(nn.Sequential(layer, on_clean)), "behind the layer")
print(
    "trained on noisy crops:", accuracy(trained(copy.deepcopy(network), SIGMA)), "alone,", end=" "
)
print(accuracy(trained(nn.Sequential(layer, copy.deepcopy(network)), SIGMA)), "behind the layer")
