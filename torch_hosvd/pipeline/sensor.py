"""What keeps samples from being a plain image: a mosaic, missing data, hot pixels and stripes."""

import numbers
from dataclasses import dataclass

from torch import Tensor

from torch_hosvd.ops.checks import check_choice
from torch_hosvd.pipeline.transforms import missing, mosaic


@dataclass(frozen=True)
class Sensor:
    """The arguments of ``denoise()`` that have these names."""

    cfa: str | None = None
    nodata: float | None = None
    despeckle: bool = False
    destripe: bool = False

    def __post_init__(self) -> None:
        mosaic.period_of(self.cfa)
        check_choice("despeckle", self.despeckle, (False, True))
        check_choice("destripe", self.destripe, (False, True))
        if isinstance(self.nodata, bool) or not isinstance(self.nodata, numbers.Real | None):
            raise TypeError(
                f'nodata={self.nodata!r} must be a number, such as -9999 or float("nan"). '
                "For a mask, pass a numpy masked array."
            )

    def missing(self, values: Tensor, mask: Tensor | None) -> Tensor | None:
        """Which values are masked or have no data, if any."""
        if self.nodata is not None:
            marked = missing.find(values, float(self.nodata))
            mask = marked if mask is None else mask | marked
        return mask if mask is not None and mask.any() else None


PLAIN = Sensor()
