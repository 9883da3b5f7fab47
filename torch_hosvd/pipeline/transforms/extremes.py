"""Values that are too large to share a float with the picture, such as fill values and overflows.

They come back as they were, like missing data, and the rest is denoised without them.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.ops.checks import as_sigma, has_values
from torch_hosvd.ops.derivatives import is_transformed
from torch_hosvd.pipeline.frames import Frames, Prepared, Result
from torch_hosvd.pipeline.transforms import missing

EXTREME = 2.0**16  # times the picture's own values; beside it, float32 keeps 8 bits of those
BLOCK = 16  # a picture varies from pixel to pixel in most of some block of this side
HUGE = 1e15  # the squares of differences between larger values would overflow float32
SAMPLES = 64  # along a side, for a first look


def set_aside(frames: Frames) -> Prepared | None:
    """The transform. It also sees to it that the result is finite."""
    x = frames.pixels
    if not has_values(x) or is_transformed():  # numpy cannot read the tensors of torch.func
        return None
    (filled,), restore_extremes = missing.fill(_marked(frames))
    if x.dtype != torch.float64 and not x.is_mps and _largest(filled.pixels).max() > HUGE:
        filled = filled._replace(pixels=filled.pixels.double())

    def restore(results: list[Result]) -> Result:
        image = results[0].image.to(x.dtype)
        if not _largest(image).isfinite().all():  # a value was pushed beyond the dtype's range
            image = torch.where(image.isfinite(), image, x)
        return restore_extremes([Result(image, results[0].reports)])

    return [filled], restore


def _marked(frames: Frames) -> Frames:
    """The frames, with their extreme values marked as missing."""
    x = frames.pixels.detach()
    wide = torch.promote_types(x.dtype, torch.float32)
    seen = x[:, :, :: 1 + x.shape[2] // SAMPLES, :: 1 + x.shape[3] // SAMPLES].to(wide)
    usual = _varying(seen, torch.nan).flatten(2).nanmedian(2).values[..., None, None].nan_to_num(0)
    if frames.noise is not None:
        usual = usual.maximum(as_sigma(frames.noise.sigma, x).detach().amin((2, 3), keepdim=True))
    if not (_largest(x) / EXTREME > usual).any():
        return frames
    # A small object on a ground of next to nothing is still the picture.
    blocks = _varying(x.to(wide), 0)
    for dim in (2, 3):
        side = min(BLOCK, x.shape[dim])
        blocks = blocks.unfold(dim, side, side)
    usual = usual.maximum(blocks.flatten(4).median(4).values.amax((2, 3), keepdim=True))
    extreme = (x.abs() / EXTREME > usual) & (usual > 0)
    return frames._replace(missing=extreme) if extreme.any() else frames


def _varying(x: Tensor, elsewhere: float) -> Tensor:
    """The magnitudes of the values other than zero that differ from their right and lower neighbours."""
    differs = x != 0
    for dim, padding in ((2, (0, 0, 0, 1)), (3, (0, 1))):
        length = x.shape[dim] - 1
        differs = differs & F.pad(
            x.narrow(dim, 0, length) != x.narrow(dim, 1, length), padding, value=not length
        )
    return torch.where(differs, x.abs(), elsewhere)


def _largest(x: Tensor) -> Tensor:
    x = x.detach()
    return torch.maximum(x.amax((2, 3), keepdim=True), -x.amin((2, 3), keepdim=True))
