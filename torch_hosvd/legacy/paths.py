"""The module paths of release 0.1, which programs import and pickles name."""

import sys
from importlib import import_module
from types import ModuleType

_PAPERS = (
    "anscombe da3d dct3d hosvd iterative lpg_pca nl_means nlsvd oracle patch_pca patch_svd "
    "selection sos spatial_adaptation steering_kernel whitened"
)
# Each old path below torch_hosvd.denoisers, after its parent, and the module that took its place.
MOVED = {name: f"papers.{name}" for name in _PAPERS.split()} | {
    "base": "core.denoiser",
    "staged": "core.denoiser",
    "learned": "learned",
    "learned.model": "learned.model",
    "learned.refiner": "legacy.network.refiner",
    "learned.steps": "legacy.network.steps",
}


def register() -> None:
    """Make each old path a module that holds the names of its successor."""
    for old, new in MOVED.items():
        module = ModuleType(f"torch_hosvd.denoisers.{old}")
        names = vars(import_module(f"torch_hosvd.{new}"))
        vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})
        parent, _, name = module.__name__.rpartition(".")
        sys.modules[module.__name__] = module
        setattr(sys.modules[parent], name, module)
