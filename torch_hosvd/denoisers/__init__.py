"""One ``nn.Module`` per method, and wrappers that take any denoiser."""

from importlib import import_module
from typing import Any

from torch_hosvd.denoisers.base import Denoiser
from torch_hosvd.names import METHODS
from torch_hosvd.ops.checks import check_choice

__all__ = ["Denoiser", "create"]


def create(method: str, **settings: Any) -> Denoiser:
    """Make a denoiser from its ``--method`` name."""
    check_choice("method", method, METHODS)
    module, name = METHODS[method]
    return getattr(import_module(f"{__name__}.{module}"), name)(**settings)
