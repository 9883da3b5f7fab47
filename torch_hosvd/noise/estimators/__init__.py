"""The noise estimators, which all have one signature.

| estimator | measures | is used for |
|---|---|---|
| ``network`` | a map | every image that is large enough |
| ``patch_pca`` | one sigma | smaller images |
| ``poisson_gaussian`` | variance against signal | raw mosaics |
| ``bands`` | a sigma for each channel | spectra, before their subspace is found |
| ``flat_region`` | a PSD and a covariance | an area that the user says has no detail |

``frame_differences`` then corrects the estimate for a stack, and ``choice`` puts them together.
"""

from typing import Protocol

from torch import Tensor

from torch_hosvd.noise.estimate import NoiseEstimate


class Estimator(Protocol):
    """Measures noise, with no gradient."""

    def __call__(self, x: Tensor, sample: Tensor | None = None, /) -> NoiseEstimate | None:
        """The noise of floating ``(B, C, H, W)``, or None if the images are too small to tell.

        With a ``sample``, they are frames of one stack, and share the noise measured in that.
        """
