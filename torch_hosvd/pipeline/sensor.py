"""What keeps samples from being a plain image: a mosaic, missing data, hot pixels, stripes, a floor."""

import numbers
from dataclasses import dataclass

from torch import Tensor

from torch_hosvd.ops.checks import check_choice, has_values
from torch_hosvd.pipeline.frames import Frames
from torch_hosvd.pipeline.transforms import missing, mosaic


@dataclass(frozen=True)
class Sensor:
    """The arguments of ``denoise()`` that have these names."""

    cfa: str | None = None
    nodata: float | None = None
    despeckle: bool = False
    destripe: bool = False
    rician: bool = False

    def __post_init__(self) -> None:
        mosaic.period_of(self.cfa)
        for flag in ("despeckle", "destripe", "rician"):
            check_choice(flag, getattr(self, flag), (False, True))
        if self.rician and self.cfa:
            raise ValueError(
                "rician is for magnitudes, as in MRI, and cfa for a camera's raw frames. "
                "Leave out one of them."
            )
        if isinstance(self.nodata, bool) or not isinstance(self.nodata, numbers.Real | None):
            raise TypeError(
                f'nodata={self.nodata!r} must be a number, such as -9999 or float("nan"). '
                "For a mask, pass a numpy masked array."
            )

    def check(self, frames: Frames) -> None:
        """Refuse the options that these images have no use for."""
        if frames.pixels.is_complex() and (self.rician or self.cfa):
            raise ValueError(
                f"{'rician' if self.rician else 'cfa'} is for real images, but this one is complex. "
                "Leave it out: complex values have no noise floor and no mosaic."
            )
        if self.rician and has_values(x := frames.pixels.detach()):
            negative = (x < 0) & x.isfinite()  # other values get an error of their own
            negative = negative if frames.missing is None else negative & ~frames.missing
            if negative.any():
                raise ValueError(
                    f"rician is for magnitudes, but this image has values down to "
                    f"{float(x[negative].min()):g}. Leave it out for a real part or a phase. If "
                    "resampling left them, clip the image at 0; if they mark gaps, give nodata."
                )

    def missing(self, values: Tensor, mask: Tensor | None) -> Tensor | None:
        """Which values are masked or have no data, if any."""
        if self.nodata is not None:
            marked = missing.find(values, float(self.nodata))
            mask = marked if mask is None else mask | marked
        return mask if mask is not None and mask.any() else None


PLAIN = Sensor()
