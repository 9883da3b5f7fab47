"""Export a small classifier with a denoising layer in front, and run it in a process without torch.

The task is to tell which part of a bundled photograph a noisy crop comes from. It needs the packages
onnx, onnxscript and onnxruntime, and takes about a minute. The files go to the folder that is given:

    .venv/bin/python scripts/example_onnx.py build/onnx
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn

from torch_hosvd import LearnedHOSVD, ops, samples

SIGMA, SIZE, STEPS = 0.2, 24, 150

# All that the deployed program needs is numpy, ONNX Runtime and the file.
DEPLOYED = """
import sys
import numpy as np
import onnxruntime

session, data = onnxruntime.InferenceSession("classifier.onnx"), np.load("crops.npz")
scores, denoised = session.run(["scores", "denoised"], {"noisy": data["noisy"]})
np.savez("results.npz", scores=scores, denoised=denoised)
assert "torch" not in sys.modules
print(f"in ONNX Runtime, without torch: {(scores.argmax(1) == data['labels']).mean():.1%}")
"""

regions = ops.patch_view(samples.load("camera")[None], 48, 128).flatten(0, 2)  # 16 classes


class Classifier(nn.Module):
    """A network that has seen only clean crops, behind a denoiser for a known sigma."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.denoiser, self.network = LearnedHOSVD("fast", backend="portable"), network

    def forward(self, noisy: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        denoised = self.denoiser(noisy, SIGMA)
        return self.network(denoised), denoised


def draw(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Clean crops, and the region that each comes from."""
    labels = torch.randint(len(regions), (count,))
    top, left = torch.randint(regions.shape[-1] - SIZE + 1, (2, count))
    return ops.patch_view(regions, SIZE)[labels, top, left], labels


def trained() -> nn.Module:
    """A small network, trained on clean crops."""
    blocks = [
        nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.BatchNorm2d(b), nn.ReLU())
        for a, b in ((1, 16), (16, 32))
    ]
    network = nn.Sequential(*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten())
    network.append(nn.Linear(32, len(regions)))
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-2, total_steps=STEPS)
    for _ in range(STEPS):
        crops, labels = draw(48)
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(crops), labels).backward()
        optimiser.step()
        schedule.step()
    return network.requires_grad_(False)


def main(folder: Path) -> None:
    """Train, export, and score the model in both processes."""
    torch.manual_seed(0)
    model, (clean, labels) = Classifier(trained()).eval(), draw(100)
    noisy = clean + SIGMA * torch.randn_like(clean)
    for name, scores in (("alone", model.network(noisy)), ("behind the layer", model(noisy)[0])):
        print(f"in torch, {name}: {(scores.argmax(1) == labels).float().mean():.1%}", flush=True)

    folder.mkdir(parents=True, exist_ok=True)
    torch.onnx.export(
        model,
        (noisy[:2],),
        folder / "classifier.onnx",
        output_names=["scores", "denoised"],
        dynamic_shapes=({0: "batch"},),
        external_data=False,
        verbose=False,
    )
    np.savez(folder / "crops.npz", noisy=noisy.numpy(), clean=clean.numpy(), labels=labels.numpy())
    subprocess.run([sys.executable, "-c", DEPLOYED], cwd=folder, check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/onnx"))
