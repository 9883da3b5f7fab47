"""The sigma of white noise, from the small eigenvalues of an image's patch covariance."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.ops.checks import as_batch, check_values

PATCHES = 9_000  # about how many are looked at
MOST_PIXELS = 1 << 20


def estimate(x: Tensor, sample: Tensor | None = None) -> NoiseEstimate:
    """The :class:`Estimator` for white noise. It takes images of any size."""
    sigma = estimate_sigma(x if sample is None else sample)
    if sample is not None:  # the median of the frames that are not blank
        sigma = sigma.where(sigma > 0, torch.nan).nanmedian().nan_to_num().expand(len(x))
    return NoiseEstimate(sigma.view(-1, 1, 1, 1))


@torch.no_grad()
def estimate_sigma(x: Tensor) -> Tensor:
    """Measure the standard deviation of white Gaussian noise in each image, in the data's units.

    An image fills few directions of the space of its patches, and noise fills them all alike. The
    largest eigenvalues of the patch covariance are dropped until the mean of the rest is no more
    than their median (Chen, Zhu and Heng, ICCV 2015). Constant or saturated areas and constant or
    repeated channels are left out. Correlated or clipped noise reads low, and fine texture high.

    Args:
        x: Floating ``(B, C, H, W)`` or ``(C, H, W)``. If it is complex, sigma is that of each part.

    Returns:
        ``(B,)``, or a 0-d tensor for one image, in float32 (float64 for float64), with no gradient.

    Example:
        >>> noise = torch.randn(2, 3, 128, 128, generator=torch.Generator().manual_seed(0))
        >>> estimate_sigma(noise * torch.tensor([5.0, 20.0]).view(2, 1, 1, 1)).round()
        tensor([ 5., 20.])
    """
    if isinstance(x, Tensor) and x.is_complex() and x.ndim >= 3:
        x = torch.cat([x.real, x.imag], -3)
    batch = as_batch(x).detach()
    dtype = torch.promote_types(x.dtype, torch.float32)
    if batch.numel() == 0:
        return batch.new_zeros(x.shape[:-3], dtype=dtype)
    check_values(batch)
    together = max(1, MOST_PIXELS // batch.shape[1:].numel())
    with ops.full_precision(x):
        sigma = torch.cat([_sigma(_sample(part)) for part in batch.split(together)])
    return sigma.to(dtype).view(x.shape[:-3])


def _sample(x: Tensor) -> Tensor:
    """A large image's stand-in: evenly spread bands of its rows and columns, 64 pixels wide."""
    step = int(64 * math.sqrt(x.shape[2] * x.shape[3] / MOST_PIXELS))
    for dim in (2, 3):
        if step > 96 and x.shape[dim] > 4 * step:
            x = x.unfold(dim, 64, step).movedim(-1, dim + 1).flatten(dim, dim + 1)
    return x.to(torch.float32 if x.is_mps else torch.float64)


def _sigma(x: Tensor) -> Tensor:
    x = x - x.amin((2, 3), keepdim=True)
    scale = x.amax((1, 2, 3)).clamp_min(torch.finfo(x.dtype).tiny)
    x = x / scale.view(-1, 1, 1, 1)
    flat = flat_areas(x)
    x = x * ~_repeated_channels(x)
    # The weaker principal components hold less texture, so the median one reads truest.
    components = ops.rotate_channels(x, ops.principal_basis(x, lag=1)).split(1, dim=1)
    variances = torch.stack([_variance(component, flat) for component in components], dim=1)
    live = variances > 1e-8 * variances.amax(1, keepdim=True)
    middle = ((live.sum(1, keepdim=True) - 1) // 2 + (~live).sum(1, keepdim=True)).clamp_min(0)
    variance = variances.sort(1).values.gather(1, middle).squeeze(1)
    # Rounding to float32 hides the order of the sums, which follows the thread count.
    return variance.sqrt().float() * scale


def _repeated_channels(x: Tensor) -> Tensor:
    """``(B, C, 1, 1)``: true for a channel that equals an earlier one."""
    pixels = x.flatten(2)
    gram = ops.product(pixels, pixels.mT)
    energy = gram.diagonal(dim1=1, dim2=2)
    both = energy.unsqueeze(1) + energy.unsqueeze(2)
    return (both - 2 * gram <= 1e-13 * both).tril(-1).any(2).view(*x.shape[:2], 1, 1)


def flat_areas(x: Tensor) -> Tensor:
    """``(B, 1, H, W)``: 1 where a 3×3 block is constant in a channel that is not so throughout."""
    height, width = x.shape[2:]
    if min(height, width) < 3:
        return torch.zeros_like(x.narrow(1, 0, 1))
    corner = x.narrow(2, 0, height - 2).narrow(3, 0, width - 2)
    flat = (x.amax((2, 3), keepdim=True) > 0).expand(corner.shape)
    for i, j in ((0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (2, 2)):
        flat = flat & (x.narrow(2, i, height - 2).narrow(3, j, width - 2) == corner)
    return F.pad(flat.any(1, keepdim=True).to(x.dtype), (1, 1, 1, 1))


def _variance(x: Tensor, flat: Tensor) -> Tensor:
    """The noise variance of one channel, ``(B, 1, H, W)``."""
    height, width = x.shape[2:]
    # Too few patches for their size spread the eigenvalues, and pull the estimate down.
    side = next((p for p in range(8, 2, -1) if height * width >= 64 * p * p), 2)
    tall = min(side, height)
    wide = min(side * side // tall, width)
    thinning = height * width / PATCHES  # by odd strides, which stay off the JPEG grid
    down = min(int(math.sqrt(thinning)), height // 8) | 1
    across = int(thinning / down) | 1

    def patches(image: Tensor) -> Tensor:
        return image.unfold(2, tall, down).unfold(3, wide, across).reshape(len(x), -1, tall * wide)

    size, vectors = tall * wide, patches(x)
    usable = patches(flat).sum(-1, keepdim=True) == 0
    least = max(8 * size, usable.shape[1] // 50)
    usable = usable | (usable.sum(1, keepdim=True) < least)
    first = _noise_floor(vectors, usable)
    # Fine texture fills every direction too. So look again, at the patches that noise alone could
    # have made: 99% of those vary by less than this.
    limit = first.view(-1, 1, 1) * (1 + 2.6 * math.sqrt(2 / size))
    quiet = usable & (vectors.var(-1, keepdim=True, correction=min(size - 1, 1)) < limit)
    return _noise_floor(vectors, torch.where(quiet.sum(1, keepdim=True) < 3 * least, usable, quiet))


def _noise_floor(vectors: Tensor, chosen: Tensor) -> Tensor:
    """The mean of the smallest eigenvalues of the covariance of the chosen ``(B, N, D)`` vectors."""
    count = chosen.sum(1, keepdim=True)
    vectors = vectors * chosen
    mean = vectors.sum(1, keepdim=True) / count
    covariance = ops.product(vectors.mT, vectors) / count - mean.mT * mean
    values = (torch.linalg.eigvalsh(covariance) if mean.is_cpu else ops.eigh(covariance)[0]).relu()
    sizes = torch.arange(1, vectors.shape[-1] + 1, device=vectors.device)
    means = values.cumsum(1) / sizes
    medians = (values.index_select(1, (sizes - 1) // 2) + values.index_select(1, sizes // 2)) / 2
    # Noise's own eigenvalues are skewed (Marchenko and Pastur), the more so the fewer the vectors.
    is_noise = means * (1 - sizes / (3 * count.view(-1, 1))).clamp_min(0.8) <= medians
    return means.gather(1, (is_noise * sizes).argmax(1, keepdim=True)).squeeze(1)
