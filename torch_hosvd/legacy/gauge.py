"""The gauge of format version 1: a small network that reads the sigma of camera noise.

After a camera's smoothing and JPEG, the flattest blocks hold almost no noise and the rest lies at low
frequencies, among the picture's own. No fixed statistic separates the two, so this is learned, on
:func:`torch_hosvd.legacy.training.synthesis.camera`.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_hosvd import ops
from torch_hosvd.noise import blocks

CLASSES = ("white", "correlated", "camera")
LEAST_CHROMA = 0.15  # of the luma sigma: a lower one would let colour outweigh it in the matching
FLOOR = 2e-4  # noise below this share of the image's range counts as none


def _bands() -> Tensor:
    """``(64, bands)``: averages over rings of frequencies, the low ones split by direction."""
    i, j = torch.arange(64) // 8, torch.arange(64) % 8
    masks = [(i + j == 1), (i + j == 2)]
    for low, high in (3, 4), (5, 7):
        ring = (i + j >= low) & (i + j <= high)
        masks += [ring & (i == 0), ring & (j == 0), ring & (i > 0) & (j > 0)]
    masks += [(i == 1) & (j == 1), (i + j == 8), (i + j > 8) & (i + j < 11), (i + j >= 11)]
    bands = torch.stack(masks, dim=1).float()
    return bands / bands.sum(0)


BANDS = _bands()


def opponent_blocks(x: Tensor) -> Tensor:
    """The DCT blocks of grey or RGB images in opponent colours; grey gets two empty channels."""
    coefficients = blocks.transform(ops.rotate_channels(x, ops.opponent_basis(x)))
    return nn.functional.pad(coefficients, (0, 0, 0, 3 - x.shape[1]))


def features(coefficients: Tensor) -> Tensor:
    """Log deviations by channel and band, ``(B, 3·bands, rows, columns)``, of images of range 1."""
    energies = coefficients.square() @ BANDS
    return 0.5 * (energies + FLOOR**2).log().flatten(3).permute(0, 3, 1, 2)


def low_energy(coefficients: Tensor) -> Tensor:
    """Each block's mean energy at the frequencies that define the sigma: ``(B, 3, rows, columns)``."""
    low = (blocks.RING > 0) & (blocks.RING < 4)
    return coefficients[..., low].square().mean(-1).permute(0, 3, 1, 2)


class Prediction(NamedTuple):
    """The gauge's output for each block: ``(B, 3, rows, columns)``.

    Attributes:
        log_sigma: The noise's log deviation at low frequencies, by opponent channel.
        log_precision: The log of that estimate's inverse variance.
        logits: Which of ``CLASSES`` the noise is.
    """

    log_sigma: Tensor
    log_precision: Tensor
    logits: Tensor

    def pooled(self) -> Tensor:
        """The log sigma of each image, ``(B, 3)``, if it is the same throughout."""
        weight = self.log_precision.exp()
        return (weight * self.log_sigma).sum((2, 3)) / weight.sum((2, 3)).clamp_min(1e-12)


class Gauge(nn.Module):
    """Four convolutions over the grid of blocks. Scaling the noise scales its prediction."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(3 * BANDS.shape[1], width, 1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.ReLU(),
            nn.Conv2d(width, 6 + len(CLASSES), 1),
        )

    def forward(self, features: Tensor) -> Prediction:
        luma = features[:, : BANDS.shape[1]].mean(1, keepdim=True)
        local = nn.functional.avg_pool2d(luma, 5, 1, 2, count_include_pad=False)
        out = self.layers((features - local).contiguous(memory_format=torch.channels_last) / 2)
        return Prediction(out[:, :3] + local, 4 * torch.tanh(out[:, 3:6] / 4), out[:, 6:])

    def predict(self, x: Tensor) -> Prediction:
        """The prediction of grey or RGB ``(B, C, H, W)`` in [0, 1]."""
        return self(features(opponent_blocks(x)))


def load(tensors: dict[str, Tensor]) -> Gauge:
    """The gauge that a file's tensors are of."""
    with torch.device("meta"):  # leaves the user's random numbers alone
        gauge = Gauge()
    gauge.load_state_dict(tensors, assign=True)
    return gauge.requires_grad_(False)
