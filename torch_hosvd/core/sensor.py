"""What keeps a sensor's samples from being a plain image: a mosaic, missing data and hot pixels."""

import numbers
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hosvd.core import gaps, mosaic
from torch_hosvd.noise.outliers import despeckled
from torch_hosvd.ops.checks import check_choice


@dataclass(frozen=True)
class Sensor:
    """The arguments of ``denoise()`` that have these names."""

    cfa: str | None = None
    nodata: float | None = None
    despeckle: bool = False

    def __post_init__(self) -> None:
        mosaic.period_of(self.cfa)
        check_choice("despeckle", self.despeckle, (False, True))
        if isinstance(self.nodata, bool) or not isinstance(self.nodata, numbers.Real | None):
            raise TypeError(
                f'nodata={self.nodata!r} must be a number, such as -9999 or float("nan"). '
                "For a mask, pass a numpy masked array."
            )

    def missing(self, values: Tensor, mask: Tensor | None) -> Tensor | None:
        """Which values are masked or have no data, if any."""
        if self.nodata is not None:
            found = gaps.missing(values, float(self.nodata))
            mask = found if mask is None else mask | found
        return mask if mask is not None and mask.any() else None

    def plain(self, x: Tensor, missing: Tensor | None) -> Tensor:
        """Floating ``(B, C, H, W)`` as a denoiser can take it."""
        if self.cfa and x.shape[1] != 1:
            raise ValueError(
                f"cfa={self.cfa!r} is for a raw frame of one channel, but the image has "
                f"{x.shape[1]}. Leave it out for an image that is already demosaiced."
            )
        period = self._period(x.shape[2:])
        x = mosaic.packed(x, period)
        if missing is not None:
            x = gaps.filled(x, mosaic.packed(missing, period))
        # A second round finds those that stood beside another.
        return despeckled(despeckled(x)) if self.despeckle and x.numel() else x

    def plain_sigma(self, sigma: Tensor, x: Tensor, missing: Tensor | None) -> Tensor:
        """The sigma that goes with :meth:`plain`. A map need say nothing of the missing samples."""
        if sigma.shape[2:].numel() == 1:
            return sigma
        period = self._period(x.shape[2:])
        sigma = mosaic.packed(sigma.expand(-1, -1, *x.shape[2:]), period)
        if missing is None:
            return sigma
        missing = mosaic.packed(missing, period)
        return gaps.filled(sigma, missing if sigma.shape[1] > 1 else missing.all(1, keepdim=True))

    def unpacked(self, result: Tensor, size: torch.Size) -> Tensor:
        """A result as frames of that size again."""
        return mosaic.unpacked(result, self._period(size), size)

    def _period(self, size: torch.Size) -> int:
        period = mosaic.period_of(self.cfa)
        return period if min(size) >= period else 1


PLAIN = Sensor()
