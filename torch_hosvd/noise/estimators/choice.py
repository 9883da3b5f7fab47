"""Which estimators measure which images."""

import torch
from torch import Tensor

from torch_hosvd.noise import stated, temporal
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators import Estimator, frame_differences, patch_pca
from torch_hosvd.noise.estimators.network import NetworkEstimator
from torch_hosvd.noise.model import NoiseModel
from torch_hosvd.noise.sampling import bursts, sample_of
from torch_hosvd.ops.checks import has_values

LEAST_PIXELS = (
    32**2
)  # of frames that are too small for the network, but get a map from their differences


def estimate_with(estimator: Estimator | None, x: Tensor, sample: Tensor | None) -> NoiseEstimate:
    """Run an estimator, by default the shipped network. Images too small for it get patch PCA."""
    return (estimator or NetworkEstimator())(x, sample) or patch_pca.estimate(x, sample)


@torch.no_grad()
def estimate_stack(estimator: Estimator | None, x: Tensor) -> NoiseEstimate:
    """The noise of the frames ``(F, C, H, W)``: from single ones, and then from their differences."""
    x = x.detach()
    noise = estimate_with(estimator, x, sample := sample_of(x))
    if len(x) < 2 or min(x.shape[2:]) < temporal.LEAST_SIDE or noise.model or not has_values(x):
        return noise
    lag = temporal.independent_lag(x, noise)
    chosen = bursts(len(x), x.shape[2:].numel())
    if lag == 1:  # lingering noise cancels in the differences
        sigma = float(torch.as_tensor(noise.sigma).max())
        if noise.map is None and sigma > 0 and x.shape[2:].numel() >= LEAST_PIXELS:
            noise = noise._replace(
                map=stated.map_of(NoiseModel._white(sigma, x.shape[1]), sample[:1])
            )
        if noise.map is not None:
            noise = frame_differences.corrected(noise, [x[b.start : b.stop] for b in chosen])
    reference = [frame for burst in chosen for frame in burst]
    return noise._replace(lag=lag, gains=noise.map and temporal.gains(x, noise.map, reference))
