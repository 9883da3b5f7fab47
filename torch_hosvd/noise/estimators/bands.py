"""The noise of each band of a spectral image, by regression on the other bands."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.sampling import strips


def estimate(x: Tensor, sample: Tensor | None = None) -> NoiseEstimate:
    """The :class:`Estimator` for many channels. All of ``x`` shares one ``(1, C, 1, 1)`` sigma."""
    return NoiseEstimate(
        _residual_deviation(strips(x.detach() if sample is None else sample)).to(x)
    )


def _residual_deviation(x: Tensor) -> Tensor:
    """``(1, C, 1, 1)``: the part of each band's finest detail that the other bands cannot predict.

    A band that was made from others is predicted with its noise, and a clean one would outweigh all
    the rest. So no band's noise is put far below its own quiet areas, or far below the usual share.
    """
    for dim in (2, 3):
        x = x.diff(dim=dim) / math.sqrt(2) if x.shape[dim] > 1 else x
    detail = x.transpose(0, 1).flatten(1)
    (bands, count), rms = detail.shape, detail.square().mean(1, keepdim=True).sqrt()
    if count <= 4 * bands:
        return rms.view(1, -1, 1, 1)
    detail = detail / rms.clamp_min(1e-300)
    inverse = torch.linalg.inv(
        detail @ detail.mT / count + 1e-8 * torch.eye(bands, dtype=x.dtype, device="cpu")
    )
    residual = inverse / inverse.diagonal().unsqueeze(1) @ detail
    # The mean size is swayed less by edges, and neighbouring details overlap.
    share = residual.abs().mean(1, keepdim=True) * math.sqrt(math.pi / 2 / (1 - 2 * bands / count))
    cells = F.avg_pool1d(detail.square(), min(count, 32)).sqrt()
    quiet = torch.where(cells > 0, cells, torch.nan).nanquantile(0.2, 1, keepdim=True).nan_to_num()
    share = share.maximum(quiet / 2.5)
    return (rms * share.clamp_min(share.median() / 4)).view(1, -1, 1, 1)
