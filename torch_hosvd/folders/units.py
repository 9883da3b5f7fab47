"""Detecting a ``--sigma`` that is in the wrong units."""

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.pipeline.sensor import PLAIN, Sensor
from torch_hosvd.pipeline.transforms.mosaic import period_of

_SCALE_RATIO = 25  # how far sigma may be below the page's noise; common scales differ by 255


def scale_warning(sigma: float, page: Tensor, sensor: Sensor = PLAIN) -> str | None:
    """A warning if a positive ``sigma`` would leave a ``(C, H, W)`` page as it is, or erase it."""
    values = page.numpy().real  # sigma is that of each part of a complex value
    if sensor.cfa and len(page) == 1:  # one filter's sites
        values = values[:, :: period_of(sensor.cfa), :: period_of(sensor.cfa)]
    if (missing := sensor.missing(torch.from_numpy(values), None)) is not None:
        values = values[~missing.numpy()].reshape(1, 1, -1)
    if values.shape[2] < 3:
        return None
    low, high = float(values.min()), float(values.max())
    rows = values[:, :: max(1, values.shape[1] // 64)].astype(np.float64)
    # A second difference of white noise has √6 of its deviation, and a median of 0.67 of that.
    with np.errstate(all="ignore"):  # the denoiser reports values that are not finite
        noise_level = np.median(np.abs(np.diff(rows, 2))) / 1.65
    if sigma > 2 * (high - low) > 0:
        effect = "drowns the picture"
    elif sigma * _SCALE_RATIO < noise_level or (values.dtype.kind != "f" and sigma < 0.25):
        effect = "changes next to nothing"
    else:
        return None
    return (
        f"--sigma {sigma:g} {effect}: it is in the file's own units, and these values run from "
        f"{low:g} to {high:g}. Scale it: 0.04 of white is 10 in 8 bits, and 2600 in 16."
    )
