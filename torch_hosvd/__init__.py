"""Image denoising by the higher-order SVD of groups of similar patches.

Names are loaded on first use, so that the command line starts without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_hosvd.names import METHODS as _METHODS

if TYPE_CHECKING:
    from torch_hosvd.api import denoise as denoise
    from torch_hosvd.api import estimate_noise as estimate_noise
    from torch_hosvd.core.denoiser import Denoiser as Denoiser
    from torch_hosvd.core.denoiser import StagedDenoiser as StagedDenoiser
    from torch_hosvd.learned import LearnedHOSVD as LearnedHOSVD
    from torch_hosvd.noise import NoiseModel as NoiseModel
    from torch_hosvd.noise import estimate_sigma as estimate_sigma
    from torch_hosvd.ops import hosvd as hosvd
    from torch_hosvd.papers.anscombe import Anscombe as Anscombe
    from torch_hosvd.papers.da3d import DA3D as DA3D
    from torch_hosvd.papers.dct3d import DCT3D as DCT3D
    from torch_hosvd.papers.hosvd import HOSVD as HOSVD
    from torch_hosvd.papers.iterative import IterativeHOSVD as IterativeHOSVD
    from torch_hosvd.papers.lpg_pca import LPGPCA as LPGPCA
    from torch_hosvd.papers.nl_means import NLMeans as NLMeans
    from torch_hosvd.papers.nlsvd import NLSVD as NLSVD
    from torch_hosvd.papers.oracle import oracle_hosvd as oracle_hosvd
    from torch_hosvd.papers.oracle import oracle_svd as oracle_svd
    from torch_hosvd.papers.patch_pca import GlobalPCA as GlobalPCA
    from torch_hosvd.papers.patch_pca import HierarchicalPCA as HierarchicalPCA
    from torch_hosvd.papers.patch_pca import LocalPCA as LocalPCA
    from torch_hosvd.papers.patch_svd import PatchSVD as PatchSVD
    from torch_hosvd.papers.selection import select_patch_size as select_patch_size
    from torch_hosvd.papers.selection import select_sigma as select_sigma
    from torch_hosvd.papers.sos import SOSBoosting as SOSBoosting
    from torch_hosvd.papers.spatial_adaptation import (
        OptimalSpatialAdaptation as OptimalSpatialAdaptation,
    )
    from torch_hosvd.papers.steering_kernel import (
        SteeringKernelRegression as SteeringKernelRegression,
    )
    from torch_hosvd.papers.whitened import Whitened as Whitened

__version__ = "0.2.0"

_HOMES = {
    "denoise": "api",
    "estimate_noise": "api",
    "estimate_sigma": "noise",
    "NoiseModel": "noise",
    "hosvd": "ops",
    "Denoiser": "core.denoiser",
    "StagedDenoiser": "core.denoiser",
    **{name: module for module, name in _METHODS.values()},
    "Anscombe": "papers.anscombe",
    "Whitened": "papers.whitened",
    "DA3D": "papers.da3d",
    "SOSBoosting": "papers.sos",
    "select_patch_size": "papers.selection",
    "select_sigma": "papers.selection",
    "oracle_svd": "papers.oracle",
    "oracle_hosvd": "papers.oracle",
}
_MODULES = ("gmm", "io", "samples", "stage", "transforms")

__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES, "__version__"])
