"""Image denoising by the higher-order SVD of stacks of similar patches.

Names are loaded on first use, so that the command line starts without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_hosvd.names import METHODS as _METHODS

if TYPE_CHECKING:
    from torch_hosvd.api import denoise as denoise
    from torch_hosvd.api import estimate_noise as estimate_noise
    from torch_hosvd.denoisers.anscombe import Anscombe as Anscombe
    from torch_hosvd.denoisers.base import Denoiser as Denoiser
    from torch_hosvd.denoisers.da3d import DA3D as DA3D
    from torch_hosvd.denoisers.dct3d import DCT3D as DCT3D
    from torch_hosvd.denoisers.hosvd import HOSVD as HOSVD
    from torch_hosvd.denoisers.iterative import IterativeHOSVD as IterativeHOSVD
    from torch_hosvd.denoisers.learned import LearnedHOSVD as LearnedHOSVD
    from torch_hosvd.denoisers.lpg_pca import LPGPCA as LPGPCA
    from torch_hosvd.denoisers.nl_means import NLMeans as NLMeans
    from torch_hosvd.denoisers.nlsvd import NLSVD as NLSVD
    from torch_hosvd.denoisers.patch_pca import GlobalPCA as GlobalPCA
    from torch_hosvd.denoisers.patch_pca import HierarchicalPCA as HierarchicalPCA
    from torch_hosvd.denoisers.patch_pca import LocalPCA as LocalPCA
    from torch_hosvd.denoisers.patch_svd import PatchSVD as PatchSVD
    from torch_hosvd.denoisers.selection import select_patch_size as select_patch_size
    from torch_hosvd.denoisers.sos import SOSBoosting as SOSBoosting
    from torch_hosvd.denoisers.spatial_adaptation import (
        OptimalSpatialAdaptation as OptimalSpatialAdaptation,
    )
    from torch_hosvd.denoisers.steering_kernel import (
        SteeringKernelRegression as SteeringKernelRegression,
    )
    from torch_hosvd.denoisers.whitened import Whitened as Whitened
    from torch_hosvd.noise import NoiseModel as NoiseModel
    from torch_hosvd.noise import estimate_sigma as estimate_sigma
    from torch_hosvd.ops import hosvd as hosvd

__version__ = "0.1.0"

_HOMES = {
    "denoise": "api",
    "estimate_noise": "api",
    "estimate_sigma": "noise",
    "NoiseModel": "noise",
    "hosvd": "ops",
    "Denoiser": "denoisers.base",
    **{name: f"denoisers.{module}" for module, name in _METHODS.values()},
    "Anscombe": "denoisers.anscombe",
    "Whitened": "denoisers.whitened",
    "DA3D": "denoisers.da3d",
    "SOSBoosting": "denoisers.sos",
    "select_patch_size": "denoisers.selection",
}
_MODULES = ("gmm", "io", "samples", "transforms")

__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES, "__version__"])
