"""The noise of each band of a spectral image, by regression on the other bands."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.sampling import strips

EDGES = (
    1.1,
    1.3,
)  # first differences against second ones: the ramp from white noise to leftover edges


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
    slopes = _differences(x, 3)
    detail = _differences(slopes, 2).transpose(0, 1).flatten(1)
    (bands, count), rms = detail.shape, _rms(detail)
    if count <= 4 * bands:
        return rms.view(1, -1, 1, 1)
    detail = detail / rms.clamp_min(1e-300)
    inverse = torch.linalg.inv(
        detail @ detail.mT / count + 1e-8 * torch.eye(bands, dtype=x.dtype, device="cpu")
    )
    regression = inverse / inverse.diagonal().unsqueeze(1)
    residual = regression @ detail
    # The regression fits some noise too, most where it is strong. Overlapping details count twice.
    leverage = (inverse.diagonal() / count) @ (residual * detail)
    residual /= (1 - 2 * leverage).clamp_min(0.25).sqrt()
    coarse = regression @ (slopes.transpose(0, 1).flatten(1) / rms.clamp_min(1e-300))
    deviation = _rms(residual)
    # Edges sway the mean size less. But it underrates sparse counts, which unlike edges are white.
    size = residual.abs().mean(1, keepdim=True) * math.sqrt(math.pi / 2)
    share = deviation.lerp(size, ops.ramp(_rms(coarse) / deviation.clamp_min(1e-300), *EDGES))
    cells = F.avg_pool1d(detail.square(), min(count, 32)).sqrt()
    quiet = torch.where(cells > 0, cells, torch.nan).nanquantile(0.2, 1, keepdim=True).nan_to_num()
    share = share.maximum(quiet / 2.5)
    return (rms * share.clamp_min(share.median() / 4)).view(1, -1, 1, 1)


def _differences(x: Tensor, dim: int) -> Tensor:
    """Those of neighbours, scaled so that white noise keeps its deviation."""
    return x.diff(dim=dim) / math.sqrt(2) if x.shape[dim] > 1 else x


def _rms(rows: Tensor) -> Tensor:
    return rows.square().mean(1, keepdim=True).sqrt()
