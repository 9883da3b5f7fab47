"""Which estimator measures which images."""

from torch import Tensor

from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators import Estimator, patch_pca
from torch_hosvd.noise.estimators.network import NetworkEstimator


def estimate_with(estimator: Estimator | None, x: Tensor, sample: Tensor | None) -> NoiseEstimate:
    """Run an estimator, by default the shipped network. Images too small for it get patch PCA."""
    return (estimator or NetworkEstimator())(x, sample) or patch_pca.estimate(x, sample)
