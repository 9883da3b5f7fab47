"""Image files to tensors and back, with their depth, alpha and metadata.

Names are loaded on first use, so that the command can look at its files before it imports torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_hosvd.io.files import read_image, write_image
    from torch_hosvd.io.image import ImageFile

__all__ = ["ImageFile", "read_image", "write_image"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"{__name__}.files"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
