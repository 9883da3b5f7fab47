"""Channels that show different things, such as unrelated stains, are better denoised one by one.

Patches are matched and decomposed jointly, which helps a channel only if it shares edges with
another.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.learned import conditioning

#: Maps the noisy components, their level and their features to the result.
Run = Callable[[Tensor, Tensor, Tensor], Tensor]
LEAST_CORRELATION = 0.3  # photographs are near 1, and unrelated stains near 0


def run(
    network: Run,
    noisy: Tensor,
    level: Tensor,
    features: Tensor,
    basis: Tensor,
    stacked: bool = False,
) -> Tensor:
    """Run a network on the components of each image, or of a whole stack, together or apart."""
    if noisy.shape[1] == 1 or min(noisy.shape[2:]) < 32 or isinstance(noisy, FakeTensor):
        return network(noisy, level, features)
    correlations = edge_correlation(noisy.detach(), level, basis)
    apart = (
        (correlations.median().view(1) if stacked else correlations) < LEAST_CORRELATION
    ).tolist()
    if not any(apart):
        return network(noisy, level, features)
    if stacked:
        planes = zip(noisy.split(1, 1), level.split(1, 1), features.split(1, 1), strict=True)
        return torch.cat(
            [
                network(x, its_level, conditioning.as_grey(its_features))
                for x, its_level, its_features in planes
            ],
            1,
        )
    results = []
    for inputs, alone in zip(
        zip(noisy.split(1), level.split(1), features.split(1), strict=True), apart, strict=True
    ):
        if alone:
            x, its_level, its_features = (y.transpose(0, 1) for y in inputs)
            results.append(
                network(x, its_level, conditioning.as_grey(its_features)).transpose(0, 1)
            )
        else:
            results.append(network(*inputs))
    return torch.cat(results)


def edge_correlation(noisy: Tensor, level: Tensor, basis: Tensor) -> Tensor:
    """``(B,)``: how well a channel's gradients correlate with its nearest other's, on average.

    It is near 1 for photographs, and is 1 where no two channels have detail that clears the noise.
    """
    means = ops.precise(F.avg_pool2d(noisy, 4))
    gradients = basis.to(means) @ torch.cat([means.diff(dim=d).flatten(2) for d in (2, 3)], dim=2)
    covariance = gradients @ gradients.mT / gradients.shape[2]
    energy = covariance.diagonal(dim1=1, dim2=2)
    noise = (
        ops.precise(level[:, :, ::4, ::4]).square().mean((1, 2, 3)) / 8
    )  # in a difference of 4×4 means
    clear = energy > 2 * noise.unsqueeze(1)
    correlation = covariance.abs() / (energy.unsqueeze(1) * energy.unsqueeze(2) + 1e-30).sqrt()
    nearest = (correlation.triu(1) + correlation.tril(-1)).amax(2)
    return torch.where(clear.sum(1) > 1, (nearest * clear).sum(1) / clear.sum(1), 1)
